"""A remembered pattern, and finding the stage position that gives it again.

The closure test, the field check, drift correction and resuming all ask this one question.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from lfcalib.acquisition.alignment.window_reader import WindowReader
from lfcalib.geometry.region import Region
from lfcalib.geometry.steps import DepthGeometry

_BLUR_PX = 1.0
# Blurring makes about this many pixels share their noise.
_PIXELS_PER_NOISE_GRAIN = 4 * np.pi * _BLUR_PX**2
_STEADY_FLUX_SHARE = 0.5
# Noise alone gives 0.58.
_LEAST_SLOPE_OVER_BEND = 0.8
_CLOSE_VOXELS = 0.08
_LONGEST_CORRECTION_VOXELS = 3.0


@dataclass(frozen=True)
class Match:
    position_mm: np.ndarray  # where the stage gives the reference pattern
    brightness: float  # relative to the reference
    mismatch: float  # relative L2 of what position and brightness do not explain
    error: float  # relative L2 of the plain difference
    doubt_voxels: float
    is_close: bool  # the last frame was near enough for the linear estimate to hold
    window: np.ndarray  # the last frame's


@dataclass(frozen=True)
class Reference:
    voxel: np.ndarray
    position_mm: np.ndarray
    pattern: np.ndarray
    slopes_per_mm: np.ndarray  # (2, ns, nt): the pattern's change on the sensor, per mm of stage x and y
    noise: float  # the mismatch between two frames taken at the same place

    @cached_property
    def _blurred(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pattern = _blur(self.pattern)
        lit = np.clip(pattern - np.median(pattern), 0, 0.05 * pattern.max())
        return pattern, np.array([_blur(slope) for slope in self.slopes_per_mm]), lit

    def compare(self, window: np.ndarray, reported_mm: np.ndarray, step_mm: np.ndarray, close_voxels: float) -> Match:
        pattern, slopes, lit = self._blurred
        seen = _blur(window)
        # Weighted sums rather than least squares, which the reference's own noise would bias towards zero.
        design, weights = np.vstack([pattern, step_mm.T @ slopes]), np.vstack([lit, step_mm.T @ slopes])
        inverse = np.linalg.pinv(weights @ design.T, rcond=1e-9)
        brightness, *scaled = inverse @ (weights @ seen)
        scale = max(brightness, 1e-9)
        voxels = np.array(scaled) / scale
        residual = seen - np.array([brightness, *scaled]) @ design
        doubt = np.sqrt(_PIXELS_PER_NOISE_GRAIN * np.square(inverse[1:] @ weights * residual).sum(axis=1).max()) / scale
        is_blind = np.linalg.norm(design[1:], axis=1).min() <= 1e-6 * np.linalg.norm(pattern)
        distance = float(np.hypot(*voxels))
        voxels *= min(1, _LONGEST_CORRECTION_VOXELS / (distance + 1e-12))
        return Match(
            reported_mm[:2] - step_mm @ voxels,
            float(brightness),
            float(np.linalg.norm(residual) / (scale * np.linalg.norm(pattern) + 1e-30)),
            float(np.linalg.norm(window - self.pattern) / (np.linalg.norm(self.pattern) + 1e-30)),
            np.inf if is_blind else float(doubt),
            distance < max(close_voxels, min(2 * float(doubt), 0.5)),
            window,
        )

    def is_seen_in(self, match: Match) -> bool:
        return match.is_close and match.mismatch < 0.08 + 2 * self.noise / min(max(match.brightness, 0.2), 1)


@dataclass(frozen=True)
class Matcher:
    """Takes and seeks references at one depth. `geometry` must hold the true steps, at least roughly."""

    reader: WindowReader
    geometry: DepthGeometry
    shape: tuple[int, ...]
    exposure_s: float
    count: int = 1
    region: Region | None = None

    def take(self, *, measure_noise: bool = True) -> Reference:
        """Five frames, a sixth for the noise, and five more if the first voxel does not serve."""
        rectification = self.reader.rectification
        for voxel in (rectification.reference_voxel, rectification.centre):
            looks = [self._look_near(voxel, offset) for offset in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))]
            # In the focal plane, light is lost where lenslets meet, and a small shift would pass for dimming.
            fluxes = [window.sum() for window, _ in looks]
            if min(fluxes) > _STEADY_FLUX_SHARE * max(fluxes):
                break
        (pattern, position), changes, moves = looks[0], [], []
        for (before, start), (after, end) in (looks[1:3], looks[3:5]):
            # Noise alone, or a jump, would pass for a slope, and then confirm any position.
            slope, bend = (np.linalg.norm(_blur(part)) for part in (after - before, after + before - 2 * pattern))
            changes.append((after - before) * (slope > _LEAST_SLOPE_OVER_BEND * bend))
            moves.append(end - start)
        slopes = np.tensordot(np.linalg.pinv(moves), changes, 1).astype(np.float32)
        reference = Reference(voxel, position, pattern, slopes * all(map(np.any, changes)), 0.0)
        if not measure_noise:
            return reference
        return replace(reference, noise=reference.compare(*self._look_near(voxel), self.geometry.step_mm, 0).mismatch)

    def seek(
        self,
        reference: Reference,
        guess_mm: np.ndarray,
        cells: tuple[int, ...] = (0, 0),
        tries: int = 4,
        close_voxels: float = _CLOSE_VOXELS,
    ) -> Match:
        """Move until the window, whole `cells` on from the reference voxel, shows the reference pattern."""
        rig, step_mm = self.reader.rig, self.geometry.step_mm
        close_voxels = max(close_voxels, max(rig.stage_info.resolution_mm[:2]) / self.geometry.voxel_mm.min())
        centre = reference.voxel + np.multiply(cells, self.reader.rectification.cell)
        for _ in range(tries):
            match = reference.compare(*self._look(guess_mm, centre), step_mm, close_voxels)
            guess_mm = match.position_mm
            if match.is_close or match.brightness < 0.02:
                break
        return match

    def room_cells(self, reference: Reference, direction: np.ndarray, most: int) -> int:
        """How many whole cells the source and its window can go from the reference voxel."""
        places = (reference.voxel + n * direction * self.reader.rectification.cell for n in range(1, most + 1))
        return next(
            (n for n, place in enumerate(places) if not self.reader.can_reach(self.geometry, place, self.shape)), most
        )

    def _look_near(self, voxel: np.ndarray, offset: tuple[int, int] = (0, 0)) -> tuple[np.ndarray, np.ndarray]:
        return self._look(self.geometry.position_mm(voxel + offset - self.reader.rectification.centre)[:2], voxel)

    def _look(self, lateral_mm: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reader = self.reader
        stop = reader.stop_at(self.geometry, np.clip(lateral_mm, *np.transpose(reader.rig.travel[:2])))
        window = reader.window(stop, centre, self.shape, self.exposure_s, self.count, self.region)
        return window.values, window.shot.reported_mm[:2]


def _blur(window: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(window.astype(float), _BLUR_PX, mode="constant").ravel()
