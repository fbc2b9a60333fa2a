"""The `micro-manager` camera."""

from contextlib import suppress
from dataclasses import dataclass
from threading import Event

import numpy as np

from lfcalib import CameraInfo, DeviceError, Interrupted, Region
from lfcalib.recipe.schema import Positive
from lfcalib_drivers.micro_manager.core import MicroManagerDevice, identity

_SIGNAL_PATH = ("PixelType", "Binning", "Gain", "Offset", "ReadoutRate", "ReadoutMode", "Port", "ScanMode")
# Cameras round a region to steps of their own, and do not tell them.
_REGION_STEP_PX = 32


@dataclass(kw_only=True)
class MicroManagerCamera(MicroManagerDevice):
    """The default camera of a Micro-Manager configuration."""

    saturation_counts: Positive | None = None
    set_properties: dict[str, bool | int | float | str] | None = None

    def open(self) -> CameraInfo:
        with self._opening() as mmc:
            label = self._default(mmc.getCameraDevice(), "camera")
            for name, value in (self.set_properties or {}).items():
                if not mmc.hasProperty(label, name):
                    known = ", ".join(mmc.getDevicePropertyNames(label))
                    raise DeviceError(f"Micro-Manager: {label} has no property {name}, only {known}.")
                mmc.setProperty(label, name, str(int(value) if isinstance(value, bool) else value))
            if mmc.getNumberOfComponents() > 1:
                raise DeviceError(
                    f"Micro-Manager: {label} gives colour frames. Choose a grey PixelType in camera.set_properties."
                )
            mmc.clearROI()
            self._whole, self._label = Region(0, 0, mmc.getImageHeight(), mmc.getImageWidth()), label
            self._covered, self._exposure_s, self._at_load = self._whole, mmc.getExposure() / 1e3, self._loads
            self._range_s = (1e-5, 60.0)
            if mmc.hasProperty(label, "Exposure") and mmc.hasPropertyLimits(label, "Exposure"):
                low_ms, high_ms = (
                    mmc.getPropertyLowerLimit(label, "Exposure"),
                    mmc.getPropertyUpperLimit(label, "Exposure"),
                )
                self._range_s = (max(low_ms / 1e3, 1e-5), high_ms / 1e3)
            details = (
                f"{name} {mmc.getProperty(label, name)}" for name in _SIGNAL_PATH if mmc.hasProperty(label, name)
            )
            return CameraInfo(
                f"Micro-Manager ({identity(mmc, label)})",
                (self._whole.height, self._whole.width),
                self.saturation_counts or 2 ** mmc.getImageBitDepth() - 1,
                self._range_s,
                ", ".join(details),
            )

    def features(self) -> dict[str, str]:
        with self._calling() as mmc:
            return {name: mmc.getProperty(self._label, name) for name in mmc.getDevicePropertyNames(self._label)}

    def set_exposure(self, exposure_s: float) -> float:
        with self._calling() as mmc:
            mmc.setExposure(1e3 * float(np.clip(exposure_s, *self._range_s)))
            self._exposure_s = mmc.getExposure() / 1e3
        return float(self._exposure_s)

    def set_region(self, region: Region) -> Region:
        top, left = (start // _REGION_STEP_PX * _REGION_STEP_PX for start in region[:2])
        rows, columns = (
            min(-(-(start + length) // _REGION_STEP_PX) * _REGION_STEP_PX, whole) - first
            for start, length, whole, first in zip(region[:2], region[2:], self._whole[2:], (top, left), strict=True)
        )
        with self._calling() as mmc:
            mmc.clearROI()
            with suppress(RuntimeError):
                mmc.setROI(left, top, columns, rows)
            x, y, width, height = mmc.getROI()
            self._covered = Region(y, x, height, width)
            if not self._covered.contains(region):
                mmc.clearROI()
                self._covered = self._whole
        return self._covered

    def grab(self, cancel: Event) -> np.ndarray:
        if cancel.is_set():
            raise Interrupted
        if self._core is not None and self._at_load != self._loads:
            # Reopening the stage has loaded the camera afresh too.
            region, exposure_s = self._covered, self._exposure_s
            self.open()
            self.set_region(region)
            self.set_exposure(exposure_s)
        with self._calling() as mmc:
            mmc.snapImage()
            return np.array(mmc.getImage())

    @property
    def _loads(self) -> int:
        return self._core.loads if self._core else 0
