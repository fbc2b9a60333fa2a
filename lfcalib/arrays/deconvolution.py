"""Richardson–Lucy deconvolution (the paper's Eq. 2), one depth plane at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from lfcalib.arrays.anti_alias import filter_width_px, smooth
from lfcalib.arrays.lenslets import lenslets_of
from lfcalib.arrays.projection import DepthProjectors, require_image

# Shares of the largest value below which a divisor counts as zero. A Fourier transform spreads its rounding into dark
# pixels, so the first lies a few times above the precision.
_DARK_PIXEL_OVER_EPSILON = 4
_UNSEEN_VOXEL = 1e-6
# With a compressed H, a predicted pixel counts as at least this share of the light around it. Less blurs points after
# many iterations, and more loses light.
_FLOOR_OVER_ERROR, _HIGHEST_FLOOR_SHARE = 5, 0.2

Planes = Callable[[int], Any]  # makes a list for that many planes, in memory or elsewhere
Tick = Callable[[], object]


def _in_memory(count: int) -> list[Any]:
    return [None] * count


class Deconvolution:
    """All that frames of one size share. `seen` marks the pixels that the camera recorded.

    `tick` is called after each step on one plane: `STEPS_TO_PREPARE` per depth here, and two per depth and iteration.
    """

    STEPS_TO_PREPARE = 3

    def __init__(
        self,
        H: Any,
        seen: np.ndarray,
        *,
        max_error_percent: float | None = None,
        anti_alias: bool = False,
        planes: Planes = _in_memory,
        tick: Tick = lambda: None,
    ) -> None:
        # Noise leaves negative entries in a measured H, and a multiplicative update cannot take them.
        self.projectors = projectors = DepthProjectors(H, True, max_error_percent, tick)
        self._shape, self._ones = seen.shape, np.broadcast_to(projectors.dtype.type(1), seen.shape)
        self._widths_px = [0.0] * len(projectors)
        if anti_alias:
            pitch_px = lenslets_of(projectors.read(0)).pitch_px
            self._widths_px = [filter_width_px(projectors.read(z), pitch_px) for z in range(len(projectors))]
        self._weights, lit = planes(len(projectors)), seen.astype(projectors.dtype)
        # With a compressed H, what a voxel seems to send across the sensor's edge may be all error.
        floor = max(_UNSEEN_VOXEL, projectors.error)
        for z, weight in enumerate(
            projectors.each(lambda z: _divide(1.0, projectors[z].backward(lit), floor), seen.shape)
        ):
            self._weights[z] = weight
            tick()
        self._of_ones = projectors.forward(lambda z: self._ones, seen.shape, tick)
        self._dark_share = _DARK_PIXEL_OVER_EPSILON * float(np.spacing(projectors.dtype.type(1)))
        self._is_used = seen & (self._of_ones > self._dark_share * self._of_ones.max())

    def iterations(
        self, image: np.ndarray, volume: Any, is_started: bool = False, tick: Tick = lambda: None
    ) -> Iterator[None]:
        """Each step improves the planes in `volume` once. Unless it `is_started`, it begins uniform."""
        projectors = self.projectors
        image = np.maximum(image, 0).astype(projectors.dtype) * self._is_used
        # A compressed H errs in dark pixels by about its error times the light around them, and even predicts less
        # than nothing. Dividing by that would blow up.
        share = min(_FLOOR_OVER_ERROR * projectors.error, _HIGHEST_FLOOR_SHARE)
        least = share * ndimage.uniform_filter(image, projectors.H.shape[2:4]) if share else 0

        def improved(z: int) -> np.ndarray:
            plane = projectors[z].backward(ratio)
            plane *= self._weights[z]
            if is_started:
                plane *= volume[z]
            return smooth(np.maximum(plane, 0, out=plane), self._widths_px[z])

        while True:
            predicted = (
                projectors.forward(volume.__getitem__, self._shape, tick) if is_started else self._of_ones.copy()
            )
            np.maximum(predicted, self._dark_share * predicted.max(), out=predicted)
            ratio = _divide(image, np.maximum(predicted, least, out=predicted) if is_started else predicted, 0)
            for z, plane in enumerate(projectors.each(improved, self._shape)):
                volume[z] = plane
                tick()
            is_started = True
            yield


def richardson_lucy(
    H: Any,
    image: Any,
    iterations: int = 8,
    *,
    callback: Callable[[int, np.ndarray], Any] | None = None,
    max_error_percent: float | None = None,
    anti_alias: bool = False,
) -> np.ndarray:
    """Deconvolve a rectified `image` (rows, columns) into a volume (rows, columns, nz), starting from a uniform one.

    Negative values in H and in the image count as zero. `callback(done, volume)` runs after each iteration; if it
    returns an array, that is H from then on. `max_error_percent` is as for `Projector`. `anti_alias` filters each depth
    after each iteration, which removes the lens grid from depths near the focal plane.

    >>> H = np.zeros((3, 3, 1, 1, 1)); H[1, 1] = 2
    >>> richardson_lucy(H, [[4, 0]], iterations=1)[..., 0].tolist()
    [[2.0, 0.0]]
    """
    if iterations < 0:
        raise ValueError(f"iterations cannot be negative: {iterations}.")
    require_image(image := np.asarray(image))
    if not np.isfinite(image).all():
        raise ValueError("The image holds NaN or infinity.")
    prepare = partial(
        Deconvolution, seen=np.ones(image.shape, bool), max_error_percent=max_error_percent, anti_alias=anti_alias
    )
    state = prepare(H)
    volume = [np.ones(image.shape, state.projectors.dtype)] * len(state.projectors)
    steps = state.iterations(image, volume)
    for done in range(1, iterations + 1):
        next(steps)
        new_H = None if callback is None else callback(done, np.stack(volume, axis=-1))
        if new_H is not None and done < iterations:
            if len((state := prepare(new_H)).projectors) != len(volume):
                raise ValueError(f"The new H must keep the {len(volume)} depths of the old one.")
            steps = state.iterations(image, volume, is_started=True)
    return np.stack(volume, axis=-1)


def _divide(numerator: np.ndarray | float, divisor: np.ndarray, floor: float) -> np.ndarray:
    smallest = max(floor * float(divisor.max()), float(np.finfo(divisor.dtype).tiny))
    return np.divide(numerator, divisor, out=np.zeros_like(divisor), where=divisor > smallest)
