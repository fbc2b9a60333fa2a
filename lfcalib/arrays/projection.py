"""Image formation (the paper's Eq. 1) and its adjoint, one depth at a time."""

from typing import Any, ClassVar

import numpy as np

from lfcalib.arrays.backprojection import odd_length, require_psf_like, warn_if_even_rim_is_lit
from lfcalib.arrays.cell_spectra import CellSpectra
from lfcalib.arrays.patch_products import PatchProducts

# Past this size the matrices are rebuilt from H, depth by depth, at each use, so that a PSF need not fit in memory.
_KEPT_BYTES = 2**30
# The spectra's small products and their transforms run at a fraction of a large product's speed.
_SPECTRA_HANDICAP = 3


class Projector:
    """Projects volumes `g[i, j, z]` to images and back, with `H[s, t, x, y, z]` (an array, or `load(path).H`).

    Images may have any size. Results are float64 if H is, else float32. Assign to `.H` to replace the PSF.

    >>> projector = Projector(np.ones((3, 3, 1, 1, 2)))
    >>> image = projector.forward(np.ones((4, 5, 2)))
    >>> image.shape, float(image[1, 1]), projector.backward(image).shape
    ((4, 5), 18.0, (4, 5, 2))
    """

    _SPECTRA_DTYPE: ClassVar[np.dtype] = np.dtype(np.float32)

    def __init__(self, H: Any) -> None:
        self.H = H

    @property
    def H(self) -> Any:
        return self._H

    @H.setter
    def H(self, H: Any) -> None:
        H = H if hasattr(H, "shape") else np.asarray(H)
        require_psf_like(H)
        self._H = H
        self._depths = H.shape[4] if len(H.shape) == 5 else 1
        self._dtype = np.dtype(np.float64 if H.dtype.kind == "f" and H.dtype.itemsize >= 8 else np.float32)
        shape, precision = (*map(odd_length, H.shape[:2]), *H.shape[2:4]), max(self._dtype, self._SPECTRA_DTYPE)
        (work, numbers), (spectra_work, spectra_numbers) = PatchProducts.cost(shape), CellSpectra.cost(shape)
        self._kept: list[PatchProducts | CellSpectra] = []
        depths = map(self._odd_depth, range(self._depths))
        if (
            _SPECTRA_HANDICAP * spectra_work < work
            and spectra_numbers * self._depths * precision.itemsize <= _KEPT_BYTES
        ):
            self._kept = [CellSpectra(depth, self._dtype, precision) for depth in depths]
        elif numbers * self._depths * self._dtype.itemsize <= _KEPT_BYTES:
            self._kept = [PatchProducts(depth, self._dtype, is_kept=True) for depth in depths]

    def forward(self, volume: Any) -> np.ndarray:
        """The image (rows, columns) of a volume (rows, columns, nz)."""
        volume = np.asarray(volume)
        if volume.ndim == 2 and self._depths == 1:
            volume = volume[..., None]
        if volume.ndim != 3 or volume.shape[2] != self._depths or volume.size == 0:
            raise ValueError(f"The volume must have the shape (rows, columns, {self._depths}), not {volume.shape}.")
        image = self._at_depth(0).forward(volume[..., 0])
        for z in range(1, self._depths):
            image += self._at_depth(z).forward(volume[..., z])
        return image

    def backward(self, image: Any) -> np.ndarray:
        """The exact adjoint of `forward`: a volume (rows, columns, nz) from an image (rows, columns)."""
        image = np.asarray(image)
        require_image(image)
        planes = np.empty((self._depths, *image.shape), self._dtype)
        for z in range(self._depths):
            planes[z] = self._at_depth(z).backward(image)
        return planes.transpose(1, 2, 0)

    def _at_depth(self, z: int) -> PatchProducts | CellSpectra:
        return self._kept[z] if self._kept else PatchProducts(self._odd_depth(z), self._dtype, is_kept=False)

    def _read_depth(self, z: int) -> np.ndarray:
        return np.asarray(self._H[..., z] if len(self._H.shape) == 5 else self._H)

    def _odd_depth(self, z: int) -> np.ndarray:
        depth = self._read_depth(z)
        warn_if_even_rim_is_lit(depth)
        return depth[: odd_length(depth.shape[0]), : odd_length(depth.shape[1])]


def require_image(image: np.ndarray) -> None:
    if image.ndim != 2 or image.size == 0:
        raise ValueError(f"The image must have the shape (rows, columns), not {image.shape}.")
