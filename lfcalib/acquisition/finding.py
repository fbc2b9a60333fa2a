"""Locating the source by its pattern's centroid: exposure, first steps, origin, and the pattern's reach."""

from dataclasses import dataclass, replace

import numpy as np

from lfcalib.acquisition.blob import Blob, find_blob
from lfcalib.acquisition.observer import Observer
from lfcalib.acquisition.rig import Stop
from lfcalib.devices.protocols import Region
from lfcalib.errors import DeviceError, InputError
from lfcalib.geometry.steps import DepthGeometry

_FIRST_PROBE_MM = 0.002
_LONGEST_BLIND_PROBE_MM = 2.0
_LONG_MOVE_VOXELS = 60
_FAINTEST_SHARE = 0.05
# The centroid wobbles as lenslets light up. Over a Fibonacci lattice of the cell, the wobble cancels.
_CELL_SAMPLES = np.column_stack([np.arange(13), np.arange(13) * 5 % 13]) / 13 - 6 / 13


class SourceNotSeen(DeviceError):
    pass


class PatternLost(InputError):
    """The pattern is in view, but does not go where the stage should take it."""


@dataclass(frozen=True)
class Sighting:
    blob: Blob
    at: np.ndarray  # the centroid, in rectified pixels from the cell's centre
    lateral_mm: np.ndarray  # as the stage reports it
    peak_share: float  # of the camera's range; infinite if saturated


class Finder:
    """For one depth. `exposure_s` and `reach_px` hold the best values so far."""

    def __init__(self, observer: Observer, z_mm: float, exposure_s: float, is_exposure_fixed: bool) -> None:
        self._observer, self._rig = observer, observer.rig
        self._z_mm, self._is_exposure_fixed = z_mm, is_exposure_fixed
        self._pitch = observer.rectification.pitch
        self.exposure_s = exposure_s
        self.reach_px = 4 * self._pitch
        self.wobble_pitches = 0.0  # of the centroid about the source's true place
        self._faintest_counts_per_s = 0.0

    def first_look(self, lateral_mm: np.ndarray, approach: tuple[int, int] = (1, 1)) -> Sighting:
        """Find the pattern anywhere on the sensor, and an exposure that suits it."""
        stop, recipe = Stop(np.append(lateral_mm, self._z_mm), approach), self._rig.recipe
        for _ in range(1 if self._is_exposure_fixed else 10):
            seen, before = self._sight(stop, self._rig.whole_sensor), self.exposure_s
            self._scale_exposure(8.0 if seen is None else max(recipe.exposure.fill / seen.peak_share, 1 / 8))
            if 0.7 < self.exposure_s / before < 1.4:
                break
        if seen is None:
            raise SourceNotSeen(
                f"No source is in view at x = {lateral_mm[0]:.4g}, y = {lateral_mm[1]:.4g}, z = {self._z_mm:g} mm, "
                f"with {self.exposure_s:.3g} s of exposure. "
                "Is it switched on, uncovered and roughly in view (depths.start_mm)?"
            )
        self.reach_px = max(seen.blob.box[2:]) / 2 + self._pitch / 2
        # In the focal plane the light can vanish between lenslets, and what is found then is noise.
        self._faintest_counts_per_s = _FAINTEST_SHARE * seen.blob.peak / before
        return seen

    def probe_steps(self, start: Sighting, approach: tuple[int, int]) -> np.ndarray:
        """A rough step matrix with no hint: each axis moves ever further, until the pattern shifts by lenslets."""
        moves, shifts, length_mm = [], [], max(_FIRST_PROBE_MM, 4 * max(self._rig.stage_info.resolution_mm[:2]))
        for axis in range(2):
            low, high = self._rig.travel[axis]
            rooms = {1: high - start.lateral_mm[axis], -1: start.lateral_mm[axis] - low}
            sign, shift = max(rooms, key=lambda side: rooms[side]), np.zeros(2)
            for _ in range(16):
                length_mm = min(length_mm, 0.9 * rooms[sign])
                target = np.clip(
                    start.lateral_mm + sign * length_mm * np.eye(2)[axis], *np.transpose(self._rig.travel[:2])
                )
                seen = self._sight(Stop(np.append(target, self._z_mm), approach), self._rig.whole_sensor)
                if seen is None or (
                    seen.blob.is_cut and np.hypot(*seen.at) > np.hypot(*start.at) + 1 and rooms[-sign] > length_mm
                ):
                    sign, rooms[sign] = -sign, length_mm / 2
                    continue
                move, shift = seen.lateral_mm - start.lateral_mm, seen.at - start.at
                distance = float(np.hypot(*shift))
                is_blind = distance < 1 and length_mm >= _LONGEST_BLIND_PROBE_MM
                if distance > 3 * self._pitch or is_blind or length_mm >= 0.9 * rooms[sign]:
                    break
                length_mm *= float(np.clip(3.5 * self._pitch / (distance + 1e-9), 1.3, 4))
            if np.hypot(*shift) < 2:
                raise PatternLost(
                    f"The pattern did not follow a move of {length_mm:.3g} mm along the stage's {'xy'[axis]}. "
                    "The source must ride on the stage, with x and y across the view and room to move."
                )
            moves.append(move)
            shifts.append(shift)
            length_mm /= 4
        if abs(np.linalg.det(shifts)) < 0.3 * np.prod(np.linalg.norm(shifts, axis=1)):
            raise PatternLost("The stage's x and y move the pattern the same way. One of them may be the optical axis.")
        return np.linalg.solve(shifts, moves).T

    def centre(self, geometry: DepthGeometry, seen: Sighting) -> DepthGeometry | None:
        """Bring the pattern to the calibrated cell. None if the step matrix does not lead there."""
        for _ in range(7):
            geometry = replace(geometry, origin_mm=seen.lateral_mm).moved(-seen.at)
            if np.hypot(*seen.at) < self._pitch and not seen.blob.is_cut:
                self.reach_px = max(seen.blob.box[2:]) / 2 + self._pitch / 2
                return geometry
            nearer = self._sight_voxel(geometry, np.zeros(2))
            if nearer is None or np.hypot(*nearer.at) > max(0.7 * np.hypot(*seen.at), self._pitch):
                return None
            seen = nearer
        raise InputError(f"At z = {self._z_mm:g} mm the pattern is too large for the sensor.")

    def fit_long_moves(self, geometry: DepthGeometry) -> DepthGeometry | None:
        """Steps and origin to about a percent, from eight places around the cell. None if the pattern is lost."""
        rectification, side = self._observer.rectification, 2 * int(self.reach_px) + 1
        ring = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])
        places = []
        for direction, sample in zip(ring, _CELL_SAMPLES[2:10], strict=True):
            far = direction * max(_LONG_MOVE_VOXELS, 4 * self._pitch) + sample * self._pitch
            reachable = (far * 0.8**k for k in range(12))
            places.append(
                next(
                    (
                        p
                        for p in reachable
                        if self._observer.can_reach(geometry, p + rectification.centre, (side, side))
                    ),
                    far * 0,
                )
            )
        seen = [found for place in places if (found := self._sight_voxel(geometry, place)) and not found.blob.is_cut]
        design = np.array([[*found.at, 1] for found in seen])
        if len(seen) < 5 or np.linalg.svd(design[:, :2] - design[:, :2].mean(axis=0))[1][-1] < 2:
            return None
        fit = np.linalg.lstsq(design, np.array([found.lateral_mm for found in seen]))[0]
        return replace(geometry, step_mm=fit[:2].T, origin_mm=fit[2])

    def survey_cell(self, geometry: DepthGeometry) -> DepthGeometry:
        """The origin, the final exposure and the pattern's reach, from places all over the cell."""
        rectification = self._observer.rectification
        seen = [found for place in _CELL_SAMPLES * rectification.cell if (found := self._sight_voxel(geometry, place))]
        if len(seen) < len(_CELL_SAMPLES) / 2:
            raise SourceNotSeen(
                f"The source was lost from view at z = {self._z_mm:g} mm, or the cell lies past the stage's limits."
            )
        origins_mm = np.array([found.lateral_mm - geometry.step_mm @ found.at for found in seen])
        origin_mm = origins_mm.mean(axis=0)
        self.wobble_pitches = float(np.linalg.solve(geometry.step_mm, origins_mm.T).std(axis=1).max() / self._pitch)
        self.reach_px = 0.0
        for found in seen:
            voxel = np.linalg.solve(geometry.step_mm, found.lateral_mm - origin_mm) + rectification.centre
            box, scale = np.array(found.blob.box), 1 / np.linalg.norm(rectification.matrix, axis=0).min()
            ends = np.array([box[:2], box[:2] + box[2:] - 1]) - rectification.to_sensor(voxel)
            self.reach_px = max(self.reach_px, scale * np.abs(ends).max())
        self._scale_exposure(max(self._rig.recipe.exposure.fill / max(found.peak_share for found in seen), 0.5))
        return replace(geometry, origin_mm=origin_mm)

    def _scale_exposure(self, factor: float) -> None:
        if not self._is_exposure_fixed:
            shortest, longest = self._rig.camera_info.exposure_range_s
            wanted = float(f"{self.exposure_s * factor:.3g}")
            self.exposure_s = max(shortest, min(wanted, longest, self._rig.recipe.exposure.longest_s))

    def _sight_voxel(self, geometry: DepthGeometry, from_centre: np.ndarray) -> Sighting | None:
        """Reads only the part of the sensor where the pattern should be, unless it is not there."""
        observer, position = self._observer, geometry.position_mm(from_centre)
        if not observer.is_in_travel(position):
            return None
        side = 2 * int(1.5 * self.reach_px + 2 * self._pitch + 0.2 * np.hypot(*from_centre)) + 1
        region = observer.on_sensor(observer.window_region(from_centre + observer.rectification.centre, (side, side)))
        stop = observer.stop_at(geometry, position)
        seen = self._sight(stop, region)
        if (seen is None or seen.blob.is_cut) and region != self._rig.whole_sensor:
            return self._sight(stop, self._rig.whole_sensor)
        return seen

    def _sight(self, stop: Stop, region: Region) -> Sighting | None:
        observer = self._observer
        shot = self._rig.shoot(stop, self.exposure_s, region)
        blob = find_blob(observer.clean(shot), region[:2], self._pitch)
        if blob is None or blob.peak < self._faintest_counts_per_s * shot.exposure_s:
            return None
        counts, full = observer.peak_counts(shot, blob.box), self._rig.camera_info.saturation_counts
        share = np.inf if counts >= observer.saturation_counts else blob.peak / (full - max(counts - blob.peak, 0))
        at = observer.rectification.from_sensor(blob.centroid) - observer.rectification.centre
        return Sighting(blob, at, shot.reported_mm[:2], share)
