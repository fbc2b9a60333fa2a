"""Image formation (the paper's Eq. 1) and its adjoint, one depth at a time."""

from typing import Any

import numpy as np

from lfcalib.arrays.backprojection import odd_length, require_psf_like, warn_if_even_rim_is_lit
from lfcalib.arrays.cell_spectra import CellSpectra
from lfcalib.arrays.patch_products import PatchProducts

# Past this size the matrices are rebuilt from H, depth by depth, at each use, so that a PSF need not fit in memory.
_KEPT_BYTES = 2**30
# The spectra's small products and their transforms run at a fraction of a large product's speed.
_SPECTRA_HANDICAP = 3


class DepthProjectors:
    """Each depth of H, ready to project one plane. With `as_light`, H's negative entries count as zero."""

    def __init__(self, H: Any, as_light: bool = False) -> None:
        self.H = H = H if hasattr(H, "shape") else np.asarray(H)
        require_psf_like(H)
        self._as_light = as_light
        self.dtype = np.dtype(np.float64 if H.dtype.kind == "f" and H.dtype.itemsize >= 8 else np.float32)
        # A transform spreads its rounding into dark pixels, and deconvolution divides by those.
        precision = np.dtype(np.float64) if as_light else self.dtype
        shape = (*map(odd_length, H.shape[:2]), *H.shape[2:4])
        (work, numbers), (spectra_work, spectra_numbers) = PatchProducts.cost(shape), CellSpectra.cost(shape)
        self._kept: list[PatchProducts | CellSpectra] = []
        depths = map(self._read, range(len(self)))
        if _SPECTRA_HANDICAP * spectra_work < work and spectra_numbers * len(self) * precision.itemsize <= _KEPT_BYTES:
            self._kept = [CellSpectra(depth, self.dtype, precision) for depth in depths]
        elif numbers * len(self) * self.dtype.itemsize <= _KEPT_BYTES:
            self._kept = [PatchProducts(depth, self.dtype, is_kept=True) for depth in depths]

    def __len__(self) -> int:
        return self.H.shape[4] if len(self.H.shape) == 5 else 1

    def __getitem__(self, z: int) -> PatchProducts | CellSpectra:
        return self._kept[z] if self._kept else PatchProducts(self._read(z), self.dtype, is_kept=False)

    def _read(self, z: int) -> np.ndarray:
        depth = np.asarray(self.H[..., z] if len(self.H.shape) == 5 else self.H)
        if self._as_light:
            if not np.isfinite([depth.min(), depth.max()]).all():
                raise ValueError(f"H holds NaN or infinity at depth {z}.")
            depth = np.maximum(depth, 0)
        warn_if_even_rim_is_lit(depth)
        return depth[: odd_length(depth.shape[0]), : odd_length(depth.shape[1])]


class Projector:
    """Projects volumes `g[i, j, z]` to images and back, with `H[s, t, x, y, z]` (an array, or `load(path).H`).

    Images may have any size. Results are float64 if H is, else float32. Assign to `.H` to replace the PSF.

    >>> projector = Projector(np.ones((3, 3, 1, 1, 2)))
    >>> image = projector.forward(np.ones((4, 5, 2)))
    >>> image.shape, float(image[1, 1]), projector.backward(image).shape
    ((4, 5), 18.0, (4, 5, 2))
    """

    def __init__(self, H: Any) -> None:
        self.H = H

    @property
    def H(self) -> Any:
        return self._depths.H

    @H.setter
    def H(self, H: Any) -> None:
        self._depths = DepthProjectors(H)

    def forward(self, volume: Any) -> np.ndarray:
        """The image (rows, columns) of a volume (rows, columns, nz)."""
        volume = np.asarray(volume)
        if volume.ndim == 2 and len(self._depths) == 1:
            volume = volume[..., None]
        if volume.ndim != 3 or volume.shape[2] != len(self._depths) or volume.size == 0:
            raise ValueError(
                f"The volume must have the shape (rows, columns, {len(self._depths)}), not {volume.shape}."
            )
        image = self._depths[0].forward(volume[..., 0])
        for z in range(1, len(self._depths)):
            image += self._depths[z].forward(volume[..., z])
        return image

    def backward(self, image: Any) -> np.ndarray:
        """The exact adjoint of `forward`: a volume (rows, columns, nz) from an image (rows, columns)."""
        image = np.asarray(image)
        require_image(image)
        planes = np.empty((len(self._depths), *image.shape), self._depths.dtype)
        for z in range(len(self._depths)):
            planes[z] = self._depths[z].backward(image)
        return planes.transpose(1, 2, 0)


def require_image(image: np.ndarray) -> None:
    if image.ndim != 2 or image.size == 0:
        raise ValueError(f"The image must have the shape (rows, columns), not {image.shape}.")
