"""What a driver must offer.

A driver is built from the keys of its recipe table as keyword arguments, and touches no hardware before `open`. One
thread makes all calls; only `Stage.stop` and `close` may come from another, when a call has hung.

Waiting calls get a `cancel` event. Once it is set they stop the device and raise `Interrupted`. Faults are raised as
`PassingFault` (try again), `ConnectionLost` (open again, then try again) or `DeviceError` (give up).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from threading import Event
from typing import Protocol, runtime_checkable

import numpy as np

from lfcalib.geometry.region import Region

Position = tuple[float, float, float]
Limits = tuple[tuple[float, float], ...]
UNLIMITED: Limits = ((-math.inf, math.inf),) * 3


def triple(values: Iterable[float]) -> Position:
    x, y, z = map(float, values)
    return x, y, z


@dataclass(frozen=True)
class StageInfo:
    identity: str  # model and serial numbers, not the port: `resume` compares it
    limits_mm: Limits = UNLIMITED  # (lowest, highest) for x, y and z
    resolution_mm: Position = (0.0, 0.0, 0.0)  # the smallest move; 0 if unknown
    warnings: tuple[str, ...] = ()
    details: str = ""  # speeds, homing parameters and the like; stored with the data


@dataclass(frozen=True)
class CameraInfo:
    identity: str
    sensor_px: tuple[int, int]  # rows, columns
    saturation_counts: float
    exposure_range_s: tuple[float, float] = (1e-6, 600.0)
    details: str = ""  # pixel format, channel, gain and the like; stored with the data


@runtime_checkable
class Stage(Protocol):
    def open(self) -> StageInfo:
        """Connect and identify. Never move."""

    def move_to(self, position_mm: Position, cancel: Event) -> Position:
        """Move, wait until at rest, and return the position read back."""

    def position_mm(self) -> Position: ...

    def home(self, cancel: Event) -> None: ...

    def stop(self) -> None: ...

    def close(self) -> None:
        """Harmless if not open."""


@runtime_checkable
class Camera(Protocol):
    def open(self) -> CameraInfo: ...

    def set_exposure(self, exposure_s: float) -> float:
        """Return the exposure read back."""

    def set_region(self, region: Region) -> Region:
        """Return the region that frames will cover. It must contain the one asked for."""

    def grab(self, cancel: Event) -> np.ndarray:
        """A new 2-D array of counts, whose exposure began after this call did."""

    def close(self) -> None:
        """Harmless if not open."""
