"""The `micro-manager` stage."""

import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from threading import Event
from typing import Any

from lfcalib import DeviceError, Interrupted, PassingFault, StageInfo
from lfcalib.devices.protocols import UNLIMITED, Position, triple
from lfcalib.recipe.schema import NotNegative, Positive, Span
from lfcalib_drivers.micro_manager.core import MicroManagerDevice, identity

_POLL_S = 0.002
_LOST_POSITION_MM = 0.05


@dataclass(kw_only=True)
class MicroManagerStage(MicroManagerDevice):
    """The default XY stage and focus device of a Micro-Manager configuration."""

    travel_mm: tuple[Span, Span, Span] | None = None  # Micro-Manager does not tell
    resolution_um: NotNegative = 0.0
    tolerance_um: Positive = 1.0
    move_timeout_s: Positive = 60.0
    home_timeout_s: Positive = 180.0

    def open(self) -> StageInfo:
        with self._opening() as mmc:
            self._xy = self._default(mmc.getXYStageDevice(), "XY stage")
            self._z = self._default(mmc.getFocusDevice(), "focus device")
            name = f"Micro-Manager ({identity(mmc, self._xy)}; {identity(mmc, self._z)})"
            self._target_mm: Position | None = None
            self._note_position(mmc)
        notes = ("Micro-Manager does not tell the stage's travel. Give stage.travel_mm or motion.limits_mm.",)
        resolution_mm = triple([self.resolution_um / 1e3] * 3)
        return StageInfo(name, self.travel_mm or UNLIMITED, resolution_mm, () if self.travel_mm else notes)

    def position_mm(self) -> Position:
        with self._calling() as mmc:
            self._require_position_kept(mmc)
            return self._note_position(mmc)

    def move_to(self, position_mm: Position, cancel: Event) -> Position:
        for axis, value, (low, high) in zip("xyz", position_mm, self.travel_mm or UNLIMITED, strict=True):
            if not low <= value <= high:
                raise DeviceError(f"Micro-Manager: {axis} = {value:g} mm is past the limit ({low:g} to {high:g} mm).")
        with self._calling() as mmc:
            self._require_position_kept(mmc)
            last, self._target_mm = self._target_mm, None
            if last is None or last[:2] != position_mm[:2]:
                mmc.setXYPosition(self._xy, 1e3 * position_mm[0], 1e3 * position_mm[1])
            if last is None or last[2] != position_mm[2]:
                mmc.setPosition(self._z, 1e3 * position_mm[2])
            self._wait(mmc, self.move_timeout_s, cancel)
            reached = self._note_position(mmc)
        for axis, now, wanted in zip("xyz", reached, position_mm, strict=True):
            if abs(now - wanted) > max(self.tolerance_um, self.resolution_um) / 1e3:
                raise PassingFault(
                    f"Micro-Manager: {axis} stopped at {now:.5f} mm instead of {wanted:.5f} mm (stage.tolerance_um)."
                )
        self._target_mm = position_mm
        return reached

    def home(self, cancel: Event) -> None:
        self._target_mm = None
        with self._calling() as mmc:
            for label in (self._xy, self._z):
                try:
                    mmc.home(label)
                except RuntimeError as error:
                    if "nsupported" not in str(error):
                        raise
                    warnings.warn(f"Micro-Manager: {label} cannot home, so it stays where it is.", stacklevel=1)
            self._wait(mmc, self.home_timeout_s, cancel)
            self._note_position(mmc)

    def stop(self) -> None:
        self._target_mm = None
        for label in (self._xy, self._z) if self._core else ():
            # Many focus drives cannot be stopped.
            with suppress(RuntimeError):
                self._core.mmc.stop(label)  # type: ignore[union-attr]

    def _wait(self, mmc: Any, allowed_s: float, cancel: Event) -> None:
        deadline = time.monotonic() + allowed_s
        try:
            while mmc.deviceBusy(self._xy) or mmc.deviceBusy(self._z):
                if cancel.wait(_POLL_S):
                    raise Interrupted
                if time.monotonic() > deadline:
                    raise PassingFault(f"Micro-Manager: the move did not end within {allowed_s:g} s.")
        except BaseException:
            self.stop()
            raise

    def _note_position(self, mmc: Any) -> Position:
        assert self._core is not None
        self._at_mm = triple(value / 1e3 for value in (*mmc.getXYPosition(self._xy), mmc.getPosition(self._z)))
        self._at_load = self._core.loads
        return self._at_mm

    def _require_position_kept(self, mmc: Any) -> None:
        """Reopening the camera loads the stage afresh too, and some adapters then count from a new zero."""
        assert self._core is not None
        if self._at_load != self._core.loads:
            before, self._target_mm = self._at_mm, None
            if any(abs(a - b) > _LOST_POSITION_MM for a, b in zip(before, self._note_position(mmc), strict=True)):
                raise DeviceError(
                    "Micro-Manager: the stage lost its position when the devices were loaded again. Home it."
                )
