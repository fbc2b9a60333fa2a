"""The depth-dependent filter of Stefanoiu et al. (Optics Express 27, 31644, 2019), with its width taken from H.

In the focal plane one lenslet sees a point, so a frame holds one sample of the scene per pitch, and deconvolution makes
up finer detail in the shape of the lens grid. Further out, n lenslets across see a point, each a little shifted, and
the frame holds that many more samples. The filter keeps each depth to what its samples can carry.
"""

import math

import numpy as np
from scipy import ndimage

# The filter acts once per iteration, so its pass band must be flat: two lobes blur a good deal more.
_LOBES = 3
# The half-light radius of a pattern in the focal plane, in pitches: a micro image, and the point's place under it.
_FOCAL_RADIUS_PITCHES = 0.55


def filter_width_px(depth: np.ndarray, pitch_px: float) -> float:
    """The distance between the samples that this depth can carry: 2 pitches / n, and at most one pitch."""
    aperture = depth.sum(axis=(2, 3), dtype=float)
    rows, columns = np.indices(aperture.shape)
    radii = np.hypot(rows - len(rows) // 2, columns - rows.shape[1] // 2).ravel()
    order = radii.argsort()
    light = np.cumsum(aperture.ravel()[order])
    half_light_px = radii[order][np.searchsorted(light, light[-1] / 2)]
    # Half of a disc's light lies within 1/√2 of its radius.
    across = 2 * math.sqrt(2 * max(0.0, (half_light_px / pitch_px) ** 2 - _FOCAL_RADIUS_PITCHES**2))
    return pitch_px * 2 / max(across, 2)


def smooth(plane: np.ndarray, width_px: float) -> np.ndarray:
    """A Lanczos filter, with the undershoot cut off."""
    if width_px <= 1:
        return plane
    at = np.arange(-int(_LOBES * width_px), int(_LOBES * width_px) + 1) / width_px
    taps = np.sinc(at) * np.sinc(at / _LOBES)
    for axis in range(2):
        plane = ndimage.correlate1d(plane, taps / taps.sum(), axis)
    return np.maximum(plane, 0, out=plane)
