"""A run of frames from one place: the pattern, its pixels' noise, and its brightness from frame to frame."""

import math
from dataclasses import dataclass

import numpy as np

from lfcalib.acquisition.alignment.check_up.moving_pattern import MovingPattern
from lfcalib.files.findings import SensorNoise

_FRAMES = 10
# Flicker and a shaking stage change all pixels together, in about this many ways. Noise is what is left.
_COMMON_MODES = 4
_LIT_SHARE_OF_PEAK = 0.05
_DOUBT_SIGMAS = 3
# Of a rounded count.
_LEAST_VARIANCE = 1 / 12


@dataclass(frozen=True)
class AtRest:
    pattern: np.ndarray  # the mean; 0 where the camera clips
    variance: np.ndarray  # of each pixel in one frame
    brightness: np.ndarray  # of each frame
    is_used: np.ndarray  # the pixels that never clip

    @property
    def is_lit(self) -> np.ndarray:
        return self.pattern > _LIT_SHARE_OF_PEAK * self.pattern.max()

    @property
    def flicker_share(self) -> float:
        """From frame to frame, so that a slow fading, which the scan corrects, does not count."""
        noise = np.vdot(_gain_weights(self.pattern) ** 2, self.variance)
        return math.sqrt(max(np.diff(self.brightness).var(ddof=1) / 2 - _DOUBT_SIGMAS * noise, 0))

    @property
    def noise(self) -> SensorNoise:
        is_dark, is_lit = self.pattern <= np.median(self.pattern), self.is_lit
        read = float(self.variance[is_dark].mean())
        return SensorNoise(
            read, max(float((self.variance[is_lit] - read).sum() / (self.pattern[is_lit].sum() + 1e-30)), 0)
        )

    def change_of_shape(self, frame: np.ndarray, other: np.ndarray) -> float:
        """Relative L2 between two frames of about this pattern, brightness and noise aside."""
        seen, light = ((image - np.median(image)) * self.is_used for image in (frame, other))
        weights = _gain_weights(light)
        change = (seen - np.vdot(seen, weights) * light)[self.is_lit]
        variance = 2 * self.variance[self.is_lit]
        # The variances come from few frames, which doubles the scatter of the sum.
        noise = variance.sum() + 2 * _DOUBT_SIGMAS * np.linalg.norm(variance)
        return math.sqrt(max(change @ change - noise, 0) / (np.vdot(light, light) + 1e-30))


def frames_at_rest(moving: MovingPattern) -> AtRest:
    reader = moving.reader
    shots = [reader.rig.shoot(moving.home, moving.exposure_s, moving.region) for _ in range(_FRAMES)]
    frames = np.array([reader.clean(shot) for shot in shots], float)
    is_used = np.max([shot.frame for shot in shots], axis=0) < reader.saturation_counts
    frames = (frames - np.median(frames)) * is_used
    pattern = frames.mean(axis=0)
    return AtRest(
        pattern, _pixel_variance(frames - pattern, pattern), np.tensordot(frames, _gain_weights(pattern)), is_used
    )


def _gain_weights(pattern: np.ndarray) -> np.ndarray:
    weights = pattern * (pattern > _LIT_SHARE_OF_PEAK * pattern.max())
    return weights / (np.vdot(weights, pattern) + 1e-30)


def _pixel_variance(changes: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    def beyond_common_modes(values: np.ndarray, of: np.ndarray) -> np.ndarray:
        modes = np.linalg.eigh(of @ of.T)[1][:, -_COMMON_MODES:]
        return np.square(values - modes @ (modes.T @ values)).sum(axis=0) / (_FRAMES - 1 - _COMMON_MODES)

    is_lit = pattern > _LIT_SHARE_OF_PEAK * pattern.max()
    variance = beyond_common_modes(changes.reshape(_FRAMES, -1), changes[:, is_lit] / np.sqrt(pattern[is_lit]))
    variance = variance.reshape(pattern.shape)
    # The modes also take the largest part of the lit pixels' noise. Made-up noise of the same size shows how much.
    noise = np.random.default_rng(0).standard_normal((8, _FRAMES, max(is_lit.sum(), _FRAMES)))
    noise -= noise.mean(axis=1, keepdims=True)
    variance[is_lit] /= np.mean([beyond_common_modes(draw, draw) for draw in noise])
    return np.maximum(variance, _LEAST_VARIANCE)
