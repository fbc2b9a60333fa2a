"""Projection and deconvolution of arrays that are rectified already."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lfcalib.arrays.depth_traits import traits_of
from lfcalib.arrays.lenslets import lenslets_of
from lfcalib.operators.basis import ANTI_ALIAS_PITCHES, Basis
from lfcalib.operators.light_field import DepthProjectors, LightField
from lfcalib.solvers.richardson_lucy import RichardsonLucy


def richardson_lucy(
    H: Any,
    image: Any,
    iterations: int = 8,
    *,
    callback: Callable[[int, np.ndarray], Any] | None = None,
    max_error_percent: float | None = None,
    anti_alias: bool = False,
    accelerate: bool = False,
) -> np.ndarray:
    """Deconvolve a rectified image into a volume, starting from a uniform one.

    Parameters
    ----------
    H
        The point spread function (ns, nt, nx, ny, nz): an array, or `load(path).H`. Negative values count as zero.
    image
        (rows, columns), dark-free and rectified, beginning at a cell's corner. Negative values count as zero.
    iterations
        The number of steps.
    callback
        `callback(done, volume)` runs after each step. If it returns a 4-D or 5-D array, that is H from then on.
    max_error_percent
        Compress H within this relative L2 error, where that is faster. By default, the products are exact.
    anti_alias
        Solve in a smooth basis, whose width follows from H. It removes the lens grid from depths near the focal plane.
    accelerate
        Reach in about 20 steps what takes 100 plain ones. Without it, each step is Eq. 2 of Eberhart (2021).

    Returns
    -------
    volume
        (rows, columns, nz), in the image's counts over H's.

    Examples
    --------
    >>> H = np.zeros((3, 3, 1, 1, 1)); H[1, 1] = 2
    >>> lfcalib.richardson_lucy(H, [[4, 0]], iterations=1)[..., 0].tolist()
    [[2.0, 0.0]]
    """
    if iterations < 0:
        raise ValueError(f"iterations cannot be negative: {iterations}.")
    _require_image(image := np.asarray(image))
    if not np.isfinite(image).all():
        raise ValueError("The image holds NaN or infinity.")

    bases: dict[int, Basis] = {}

    def basis_of(z: int) -> Basis:
        """A new H keeps the bases of the first, as the volume is held in them."""
        if z not in bases:
            depth = np.nan_to_num(H[..., z] if len(H.shape) == 5 else np.asarray(H))
            lenslets = lenslets_of(depth)
            sigma_px = traits_of(depth, lenslets).width_px(lenslets.pitch_px, *ANTI_ALIAS_PITCHES)
            bases[z] = Basis.gaussian(lenslets.cell, sigma_px)
        return bases[z]

    def prepared(H: Any) -> tuple[LightField, RichardsonLucy]:
        # Noise leaves negative entries in a measured H, and a multiplicative update cannot take them.
        depths = DepthProjectors(H, True, max_error_percent, basis_of=basis_of if anti_alias else None)
        return (operator := LightField(depths, image.shape)), RichardsonLucy(operator, np.ones(image.shape, bool))

    def voxels() -> np.ndarray:
        return np.stack([operator.voxels(z, plane) for z, plane in enumerate(volume)], axis=-1)

    operator, solver = prepared(H := H if hasattr(H, "shape") else np.asarray(H))
    volume = [np.ones(shape, operator.dtype) for shape in operator.plane_shapes]
    ahead = [None] * len(volume) if accelerate else None
    steps = solver.iterations(image, volume, ahead)
    for done in range(1, iterations + 1):
        next(steps)
        new_H = None if callback is None else callback(done, voxels())
        if new_H is not None and _is_psf_like(new_H) and done < iterations:
            if (*np.shape(new_H), 1)[4] != len(volume):
                raise ValueError(f"The new H must keep the {len(volume)} depths of the old one.")
            if anti_alias and np.shape(new_H)[2:4] != H.shape[2:4]:
                raise ValueError("With anti_alias, the new H must keep the cell of the old one.")
            operator, solver = prepared(new_H)
            steps = solver.iterations(image, volume, ahead, is_started=True)
    return voxels()


def _is_psf_like(value: Any) -> bool:
    """A callback often returns something by the way, such as a plot's lines or a count."""
    try:
        return len(value.shape if hasattr(value, "shape") else np.shape(value)) in (4, 5)
    except (ValueError, TypeError):
        return False


class Projector:
    """Projects volumes to images, and images back. Images may have any size, and begin at a cell's corner.

    Parameters
    ----------
    H
        (ns, nt, nx, ny, nz): an array, or `load(path).H`. Results are float64 if it is, and otherwise float32. Assign
        to `.H` to replace it.
    max_error_percent
        Compress each depth within this relative L2 error, where that is faster. `backward` stays the exact adjoint.

    Examples
    --------
    >>> projector = lfcalib.Projector(np.ones((3, 3, 1, 1, 2)))
    >>> image = projector.forward(np.ones((4, 5, 2)))
    >>> image.shape, float(image[1, 1]), projector.backward(image).shape
    ((4, 5), 18.0, (4, 5, 2))
    """

    def __init__(self, H: Any, *, max_error_percent: float | None = None) -> None:
        self._max_error_percent = max_error_percent
        self.H = H

    @property
    def H(self) -> Any:
        return self._depths.H

    @H.setter
    def H(self, H: Any) -> None:
        self._depths = DepthProjectors(H, max_error_percent=self._max_error_percent)

    def forward(self, volume: Any) -> np.ndarray:
        """The image (rows, columns) of a volume (rows, columns, nz)."""
        volume = np.asarray(volume)
        if volume.ndim == 2 and len(self._depths) == 1:
            volume = volume[..., None]
        if volume.ndim != 3 or volume.shape[2] != len(self._depths) or volume.size == 0:
            raise ValueError(
                f"The volume must have the shape (rows, columns, {len(self._depths)}), not {volume.shape}."
            )
        return LightField(self._depths, volume.shape[:2]).forward(lambda z: volume[..., z])

    def backward(self, image: Any) -> np.ndarray:
        """The exact adjoint of `forward`: a volume (rows, columns, nz) from an image (rows, columns)."""
        image = np.asarray(image)
        _require_image(image)
        planes = np.empty((len(self._depths), *image.shape), self._depths.dtype)
        list(LightField(self._depths, image.shape).adjoint(image, planes.__setitem__))
        return planes.transpose(1, 2, 0)


def _require_image(image: np.ndarray) -> None:
    if image.ndim != 2 or image.size == 0:
        raise ValueError(f"The image must have the shape (rows, columns), not {image.shape}.")
