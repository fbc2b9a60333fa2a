"""One Micro-Manager core per configuration file, which its stage and its camera share."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from lfcalib import ConnectionLost, DeviceError, InputError, PassingFault
from lfcalib.recipe.schema import RecipePath

_USUAL_FOLDERS = {"win32": "C:/Program Files/Micro-Manager-2.0", "darwin": "/Applications/Micro-Manager-2.0"}


class SharedCore:
    def __init__(self, config: Path, adapters: Path) -> None:
        try:
            import pymmcore
        except ImportError:
            raise InputError("The micro-manager driver needs its extra. Install it: pip install pymmcore") from None
        self.config, self.adapters = config, adapters
        self.users = self.loads = 0
        self.is_in_doubt = True  # it is loaded afresh at the next open
        self.mmc = pymmcore.CMMCore()
        self.mmc.enableStderrLog(False)
        self.mmc.setDeviceAdapterSearchPaths([str(adapters)])
        if sys.platform == "win32" and str(adapters) not in os.environ.get("PATH", ""):
            # The vendors' libraries lie beside the adapters.
            os.environ["PATH"] = f"{adapters};{os.environ.get('PATH', '')}"

    def load(self) -> None:
        self.unload()
        self.loads += 1
        try:
            self.mmc.loadSystemConfiguration(str(self.config))
        except Exception as error:
            raise DeviceError(
                f"Micro-Manager cannot load {self.config}: {_one_line(error)} {self._advice(error)}"
            ) from error
        self.is_in_doubt = False

    def unload(self) -> None:
        self.is_in_doubt = True
        with suppress(Exception):
            self.mmc.unloadAllDevices()

    def _advice(self, error: Exception) -> str:
        if "interface version" in str(error):
            return (
                f"The adapters do not match pymmcore ({self.mmc.getAPIVersionInfo()}). "
                "Install the pymmcore whose fourth version number is the Device API version "
                "under Help, About in Micro-Manager."
            )
        if "device adapter" in str(error):
            return f"Is that adapter in {self.adapters}, and its vendor's software installed?"
        return "Is every device switched on, and Micro-Manager itself closed?"


_cores: dict[Path, SharedCore] = {}


@dataclass(kw_only=True)
class MicroManagerDevice:
    # Adapters are programs, so a recipe from a data file may not name their folder unasked.
    settings_that_load_code: ClassVar = ("adapters",)

    config: RecipePath
    adapters: RecipePath | None = None

    def __post_init__(self) -> None:
        self._core: SharedCore | None = None

    def close(self) -> None:
        core, self._core = self._core, None
        if core is not None:
            core.users -= 1
            if not core.users:
                core.unload()
                del _cores[core.config]

    @contextmanager
    def _opening(self) -> Iterator[Any]:
        self.close()
        config = Path(self.config).resolve()
        adapters = Path(self.adapters or os.environ.get("MICROMANAGER_PATH") or _USUAL_FOLDERS.get(sys.platform, "?"))
        if not config.is_file():
            raise DeviceError(f"Micro-Manager: the configuration {config} does not exist (config).")
        if config not in _cores:
            if not adapters.is_dir():
                raise DeviceError(
                    "Micro-Manager: its folder was not found. Name it with the key adapters"
                    + (f", not {adapters}." if self.adapters else ".")
                )
            _cores[config] = SharedCore(config, adapters)
        self._core = _cores[config]
        self._core.users += 1
        try:
            if self._core.is_in_doubt:
                self._core.load()
            with self._calling() as mmc:
                yield mmc
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _calling(self) -> Iterator[Any]:
        """Adapters have one kind of error for everything, so each is worth another try, and then a fresh load."""
        if self._core is None:
            raise ConnectionLost("Micro-Manager: the device is not open.")
        try:
            yield self._core.mmc
        except (RuntimeError, ValueError) as error:
            self._core.is_in_doubt = True
            raise PassingFault(f"Micro-Manager: {_one_line(error)}") from error

    def _default(self, label: str, role: str) -> str:
        if not label:
            raise DeviceError(
                f"Micro-Manager: {self.config} names no default {role}. Choose one in its Hardware Wizard."
            )
        return label


def identity(mmc: Any, label: str) -> str:
    names = [
        name for name in mmc.getDevicePropertyNames(label) if name.replace(" ", "") in ("SerialNumber", "CameraID")
    ]
    numbers = "".join(f" #{mmc.getProperty(label, name)}" for name in names)
    return f"{mmc.getDeviceLibrary(label)} {mmc.getDeviceName(label)}{numbers}"


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".") + "."
