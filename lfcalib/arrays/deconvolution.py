"""Richardson–Lucy deconvolution (the paper's Eq. 2), one depth plane at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lfcalib.arrays.projection import DepthProjectors, require_image

# Shares of the largest value below which a divisor counts as zero.
_DARK_PIXEL = 1e-12
_UNSEEN_VOXEL = 1e-6


class Deconvolution:
    """The state of one deconvolution. `planes(count)` makes the lists that hold a volume, in memory or elsewhere.

    `seen` marks the pixels that the camera recorded. `tick` is called after each projection of one plane.
    """

    def __init__(
        self,
        H: Any,
        image: np.ndarray,
        *,
        seen: np.ndarray | None = None,
        planes: Callable[[int], Any] = lambda count: [None] * count,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        require_image(image)
        if not np.isfinite(image).all():
            raise ValueError("The image holds NaN or infinity.")
        # Noise leaves negative entries in a measured H, and a multiplicative update cannot take them.
        self._projectors = DepthProjectors(H, as_light=True)
        self._depths = range(len(self._projectors))
        self._seen = np.ones(image.shape, bool) if seen is None else seen
        self._image = np.maximum(image, 0).astype(self._projectors.dtype) * self._seen
        self._tick = tick
        self.volume, self._weights = planes(len(self._depths)), planes(len(self._depths))
        self._weigh()
        for z in self._depths:
            self.volume[z] = np.ones_like(self._image)

    def replace_psf(self, H: Any) -> None:
        self._projectors = DepthProjectors(H, as_light=True)
        if len(self._projectors) != len(self._depths):
            raise ValueError(f"The new H must keep the {len(self._depths)} depths of the old one.")
        self._weigh()

    def iterate(self) -> None:
        predicted = np.zeros_like(self._image)
        for z in self._depths:
            predicted += self._projectors[z].forward(self.volume[z])
            self._tick()
        ratio = _divide(self._image, predicted, _DARK_PIXEL)
        for z in self._depths:
            self.volume[z] = self.volume[z] * (self._projectors[z].backward(ratio) * self._weights[z])
            self._tick()

    def _weigh(self) -> None:
        for z in self._depths:
            self._weights[z] = _divide(1.0, self._projectors[z].backward(self._seen), _UNSEEN_VOXEL)
            self._tick()


def richardson_lucy(
    H: Any, image: Any, iterations: int = 8, *, callback: Callable[[int, np.ndarray], Any] | None = None
) -> np.ndarray:
    """Deconvolve a rectified `image` (rows, columns) into a volume (rows, columns, nz), starting from a uniform one.

    Negative values in H and in the image count as zero. `callback(done, volume)` runs after each iteration; if it
    returns an array, that is H from then on.

    >>> H = np.zeros((3, 3, 1, 1, 1)); H[1, 1] = 2
    >>> richardson_lucy(H, [[4, 0]], iterations=1)[..., 0].tolist()
    [[2.0, 0.0]]
    """
    if iterations < 0:
        raise ValueError(f"iterations cannot be negative: {iterations}.")
    state = Deconvolution(H, np.asarray(image))
    for done in range(1, iterations + 1):
        state.iterate()
        new_H = None if callback is None else callback(done, np.stack(state.volume, axis=-1))
        if new_H is not None and done < iterations:
            state.replace_psf(new_H)
    return np.stack(state.volume, axis=-1)


def _divide(numerator: np.ndarray | float, divisor: np.ndarray, floor: float) -> np.ndarray:
    smallest = max(floor * float(divisor.max()), float(np.finfo(divisor.dtype).tiny))
    return np.divide(numerator, divisor, out=np.zeros_like(divisor), where=divisor > smallest)
