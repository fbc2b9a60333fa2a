"""The rig as the method sees it: dark-free, rectified windows on one radiometric scale."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lfcalib.acquisition.events import FrameTaken, Listener
from lfcalib.acquisition.rig.move_and_expose import Rig, Shot, Stop
from lfcalib.files.calibration_reader import Imaging
from lfcalib.geometry.region import Region
from lfcalib.geometry.steps import DepthGeometry

SATURATED_SHARE = 0.98
_SLACK_VOXELS = 0.01


@dataclass(frozen=True)
class Window:
    values: np.ndarray  # counts at the reference exposure
    is_saturated: bool
    shot: Shot


class WindowReader:
    def __init__(self, rig: Rig, imaging: Imaging, announce: Listener) -> None:
        self.rig, self.imaging, self.announce = rig, imaging, announce
        self.rectification = imaging.rectification
        self.reference_exposure_s = 1.0
        self.frames = 0

    @property
    def saturation_counts(self) -> float:
        return SATURATED_SHARE * self.rig.camera_info.saturation_counts

    def stop_at(self, geometry: DepthGeometry, lateral_mm: np.ndarray) -> Stop:
        slack_mm = _SLACK_VOXELS * float(geometry.voxel_mm.min())
        return Stop(np.append(lateral_mm[:2], geometry.z_mm), geometry.approach, slack_mm)

    def window_region(self, centre: ArrayLike, shape: tuple[int, ...]) -> Region:
        half = np.array(shape) // 2
        return Region(*self.rectification.footprint(np.subtract(centre, half), np.add(centre, half)))

    def on_sensor(self, region: Region) -> Region:
        rows, columns = (
            range(length)[max(0, part.start) : max(0, part.stop)]
            for part, length in zip(region.slices, self.imaging.sensor_px, strict=True)
        )
        return Region(rows.start, columns.start, len(rows), len(columns)) if rows and columns else self.rig.whole_sensor

    def can_reach(self, geometry: DepthGeometry, voxel: ArrayLike, shape: tuple[int, ...]) -> bool:
        """Whether the source can go to a voxel, with room to spare, and its window stays on the sensor."""
        lateral = geometry.position_mm(np.subtract(voxel, self.rectification.centre))[:2]
        spare_mm = self.rig.recipe.motion.backlash_mm + 2 * geometry.voxel_mm.max()
        low, high = np.transpose(self.rig.travel[:2])
        is_in_travel = bool(((lateral > low + spare_mm) & (lateral < high - spare_mm)).all())
        return is_in_travel and self.rig.whole_sensor.contains(self.window_region(voxel, shape))

    def is_in_travel(self, lateral_mm: np.ndarray) -> bool:
        return all(low <= value <= high for value, (low, high) in zip(lateral_mm[:2], self.rig.travel, strict=False))

    def clean(self, shot: Shot, window: Region | None = None) -> np.ndarray:
        """The frame, or only the `window` of it, less the dark."""
        self.frames += 1
        self.announce(FrameTaken(shot.frame, shot.region, window))
        part = window or shot.region
        return self.imaging.dark.subtract(shot.frame[part.within(shot.region)], part.slices, shot.exposure_s)

    def peak_counts(self, shot: Shot, part: Region) -> float:
        return self.imaging.dark.peak(shot.brightest[part.within(shot.region)], part.slices)

    def cut(self, shot: Shot, centre: ArrayLike, shape: tuple[int, ...]) -> Window:
        part = self.on_sensor(self.window_region(centre, shape))
        low = np.subtract(centre, np.array(shape) // 2)
        values = self.rectification.cut(self.clean(shot, part), part[:2], low, (shape[0], shape[1]))
        values = values * np.float32(self.reference_exposure_s / shot.exposure_s)
        return Window(values, self.peak_counts(shot, part) >= self.saturation_counts, shot)

    def window(
        self,
        stop: Stop,
        centre: ArrayLike,
        shape: tuple[int, ...],
        exposure_s: float,
        count: int = 1,
        region: Region | None = None,
    ) -> Window:
        """One window. If it saturates and the exposure is ours to choose, it is taken again with less."""
        region = region or self.on_sensor(self.window_region(centre, shape))
        for halvings in range(5 if self.rig.recipe.exposure.time_s is None else 1):
            window = self.cut(self.rig.shoot(stop, exposure_s / 2**halvings, region, count), centre, shape)
            if not window.is_saturated:
                break
        return window
