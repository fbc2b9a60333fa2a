"""A remembered pattern, and finding the stage position that gives it again.

The closure test, the field check, drift correction and resuming all ask this one question.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from lfcalib.acquisition.observer import Observer
from lfcalib.devices.protocols import Region
from lfcalib.geometry.steps import DepthGeometry

_BLUR_PX = 1.0
# Blurring makes about this many pixels share their noise.
_PIXELS_PER_NOISE_GRAIN = 4 * np.pi * _BLUR_PX**2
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


@dataclass(frozen=True)
class Reference:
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
        )

    def is_seen_in(self, match: Match) -> bool:
        return match.is_close and match.mismatch < 0.08 + 2 * self.noise / min(max(match.brightness, 0.2), 1)


@dataclass(frozen=True)
class Matcher:
    """Takes and seeks references at one depth. `geometry` must hold the true steps, at least roughly."""

    observer: Observer
    geometry: DepthGeometry
    shape: tuple[int, ...]
    exposure_s: float
    count: int = 1
    region: Region | None = None

    def take(self, *, measure_noise: bool = True) -> Reference:
        """At the reference voxel: five frames, and a sixth for the noise."""
        rectification = self.observer.rectification
        voxel = rectification.reference_voxel - rectification.centre
        offsets = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (0, 0)][: 5 + measure_noise]
        lateral = np.clip(
            self.geometry.position_mm(voxel + offsets)[:, :2], *np.transpose(self.observer.rig.travel[:2])
        )
        windows, positions = zip(*(self._look(position, np.zeros(2, int)) for position in lateral), strict=True)
        moves = [positions[2] - positions[1], positions[4] - positions[3]]
        changes = np.array([windows[2] - windows[1], windows[4] - windows[3]])
        slopes = np.tensordot(np.linalg.pinv(moves), changes, 1).astype(np.float32)
        reference = Reference(positions[0], windows[0], slopes, 0.0)
        noise = (
            reference.compare(windows[-1], positions[-1], self.geometry.step_mm, 0).mismatch if measure_noise else 0.0
        )
        return Reference(positions[0], windows[0], slopes, noise)

    def seek(
        self,
        reference: Reference,
        guess_mm: np.ndarray,
        cells: tuple[int, ...] = (0, 0),
        tries: int = 4,
        close_voxels: float = _CLOSE_VOXELS,
    ) -> Match:
        """Move until the window, whole `cells` on from the reference voxel, shows the reference pattern."""
        rig, step_mm = self.observer.rig, self.geometry.step_mm
        close_voxels = max(close_voxels, max(rig.stage_info.resolution_mm[:2]) / self.geometry.voxel_mm.min())
        for _ in range(tries):
            inside = np.clip(guess_mm, *np.transpose(rig.travel[:2]))
            match = reference.compare(*self._look(inside, np.array(cells)), step_mm, close_voxels)
            guess_mm = match.position_mm
            if match.is_close or match.brightness < 0.02:
                break
        return match

    def room_cells(self, direction: np.ndarray, most: int) -> int:
        """How many whole cells the source and its window can go from the reference voxel."""
        rectification = self.observer.rectification
        places = (rectification.reference_voxel + n * direction * rectification.cell for n in range(1, most + 1))
        return next(
            (n for n, place in enumerate(places) if not self.observer.can_reach(self.geometry, place, self.shape)), most
        )

    def _look(self, lateral_mm: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        observer = self.observer
        centre = observer.rectification.reference_voxel + cells * observer.rectification.cell
        stop = observer.stop_at(self.geometry, lateral_mm)
        window = observer.window(stop, centre, self.shape, self.exposure_s, self.count, self.region)
        return window.values, window.shot.reported_mm[:2]


def _blur(window: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(window.astype(float), _BLUR_PX, mode="constant").ravel()
