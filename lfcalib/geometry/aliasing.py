"""How much one pattern differs between two cells only because the sensor's pixels lie otherwise under it.

Detail finer than two pixels folds back into the frame, with a phase that depends on where the pixels lie. Its strength
is estimated from the frames' own spectrum, by carrying its fall towards the Nyquist frequency on past it.
"""

from functools import partial

import numpy as np
from scipy import fft

# In cycles per pixel: the two bands whose ratio gives the spectrum's fall, and their half width.
_INNER_BAND, _OUTER_BAND, _HALF_WIDTH = 0.3, 0.45, 0.05
# The sigma of a blur that takes out most of what is folded, and of the noise.
SMOOTHING_PX = 1.2


def aliased_shares(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The folded share of a resampled window's energy, from two frames of one pattern.

    Its axes are (as it is or smoothed, along rows or columns).
    """
    padded = [fft.next_fast_len(max(length, 64)) for length in first.shape]
    # The frames' noise is independent, so it drops out of the cross spectrum.
    power = (fft.fft2(first, padded) * fft.fft2(second, padded).conj()).real.astype(float)
    frequencies = [np.abs(fft.fftfreq(length)) for length in padded]
    shares = np.zeros((2, 2))
    for smoothed, axis in np.ndindex(2, 2):
        along, passed = frequencies[axis], partial(_passed, smoothing_px=smoothed * SMOOTHING_PX)
        line = np.moveaxis(power, axis, 0) @ passed(frequencies[1 - axis])
        inner, outer = (max(line[abs(along - band) <= _HALF_WIDTH].mean(), 0) for band in (_INNER_BAND, _OUTER_BAND))
        fall = min(outer / (inner + 1e-30), 1) ** ((1 - along - _OUTER_BAND) / (_OUTER_BAND - _INNER_BAND))
        # However sharp the optics, the pixel's own width takes this much away.
        through_pixel = (np.sinc(1 - along) / np.sinc(_OUTER_BAND)) ** 2
        folded = outer * np.minimum(fall, through_pixel) @ passed(along) + line @ passed(1 - along)
        shares[smoothed, axis] = max(folded, 0) / max(line @ passed(along), 1e-30)
    return np.minimum(shares, 0.05)


def resampling_share(shares: np.ndarray, shifts_px: np.ndarray) -> np.ndarray:
    """The squared relative L2 difference between windows that lie `shifts_px` (…, 2) apart, plain and smoothed."""
    return 4 * np.sin(np.pi * shifts_px) ** 2 @ shares.T


def _passed(frequencies: np.ndarray, smoothing_px: float) -> np.ndarray:
    """The power that the rectification's cubic B-spline lets through, and then a blur on the rectified grid."""
    return np.sinc(frequencies) ** 8 * np.exp(
        -((2 * np.pi * smoothing_px * np.minimum(frequencies, 1 - frequencies)) ** 2)
    )
