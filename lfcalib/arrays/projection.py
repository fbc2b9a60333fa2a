"""Image formation (the paper's Eq. 1) and its adjoint, as matrix products.

Put the windows of a block of neighbouring voxels where they lie on the sensor, one to a row of a matrix. The volume,
regrouped as (cells × voxels of the block), times that matrix gives each cell's patch of the image, and the patches are
added where they overlap. The adjoint cuts the same patches and multiplies by the transpose.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfcalib.arrays.backprojection import odd_length, require_psf_like, warn_if_even_rim_is_lit
from lfcalib.arrays.projection_kernels import add_patches, cut_patches

# Past this size the matrices are rebuilt from H, depth by depth, at each use, so that a PSF need not fit in memory.
_KEPT_BYTES = 2**30
_TILE_BYTES = 2**27
# A smaller block pads its windows with fewer zeros; a larger one has fewer patches to add.
_BLOCK_SIDE = 24


@dataclass(frozen=True)
class _Block:
    x: slice
    y: slice
    patterns: np.ndarray  # (voxels, patch rows, patch columns)

    @property
    def matrix(self) -> np.ndarray:
        return self.patterns.reshape(len(self.patterns), -1)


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
        return self._H

    @H.setter
    def H(self, H: Any) -> None:
        H = H if hasattr(H, "shape") else np.asarray(H)
        require_psf_like(H)
        self._H = H
        self._window = odd_length(H.shape[0]), odd_length(H.shape[1])
        self._cell = H.shape[2], H.shape[3]
        self._depths = H.shape[4] if len(H.shape) == 5 else 1
        self._dtype = np.dtype(np.float64 if H.dtype.kind == "f" and H.dtype.itemsize >= 8 else np.float32)
        self._kept: list[list[_Block]] = []
        patch = math.prod(w + min(n, _BLOCK_SIDE) for w, n in zip(self._window, self._cell, strict=True))
        if patch * math.prod(self._cell) * self._depths * self._dtype.itemsize <= _KEPT_BYTES:
            self._kept = [list(self._build_blocks(z)) for z in range(self._depths)]

    def forward(self, volume: Any) -> np.ndarray:
        """The image (rows, columns) of a volume (rows, columns, nz)."""
        volume = np.asarray(volume)
        if volume.ndim == 2 and self._depths == 1:
            volume = volume[..., None]
        if volume.ndim != 3 or volume.shape[2] != self._depths or volume.size == 0:
            raise ValueError(f"The volume must have the shape (rows, columns, {self._depths}), not {volume.shape}.")
        image = self._forward_plane(volume[..., 0], 0)
        for z in range(1, self._depths):
            image += self._forward_plane(volume[..., z], z)
        return image

    def backward(self, image: Any) -> np.ndarray:
        """The exact adjoint of `forward`: a volume (rows, columns, nz) from an image (rows, columns)."""
        image = np.asarray(image)
        require_image(image)
        planes = np.empty((self._depths, *image.shape), self._dtype)
        for z in range(self._depths):
            planes[z] = self._backward_plane(image, z)
        return planes.transpose(1, 2, 0)

    def _forward_plane(self, plane: np.ndarray, z: int) -> np.ndarray:
        voxels, canvas, inside = self._workspace(plane.shape)
        voxels[: plane.shape[0], : plane.shape[1]] = plane
        for block, cells, corners, patches in self._tiles(voxels, z):
            np.matmul(cells.reshape(len(corners), -1), block.matrix, out=patches.reshape(len(corners), -1))
            add_patches(patches, corners, canvas)
        return canvas[inside].copy()

    def _backward_plane(self, image: np.ndarray, z: int) -> np.ndarray:
        voxels, canvas, inside = self._workspace(image.shape)
        canvas[inside] = image
        for block, cells, corners, patches in self._tiles(voxels, z):
            cut_patches(canvas, corners, patches)
            cells[...] = (patches.reshape(len(corners), -1) @ block.matrix.T).reshape(cells.shape)
        return voxels[: image.shape[0], : image.shape[1]]

    def _workspace(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, tuple[slice, ...]]:
        """A plane grown to whole cells, a canvas with room for its light, and the image's place on that canvas."""
        whole = [-(-length // n) * n for length, n in zip(shape, self._cell, strict=True)]
        canvas = np.zeros([length + w - 1 for length, w in zip(whole, self._window, strict=True)], self._dtype)
        inside = tuple(slice(w // 2, w // 2 + length) for length, w in zip(shape, self._window, strict=True))
        return np.zeros(whole, self._dtype), canvas, inside

    def _tiles(self, voxels: np.ndarray, z: int) -> Iterator[tuple[_Block, np.ndarray, np.ndarray, np.ndarray]]:
        """For each block and band of cells: a view of its voxels, its patches' corners, and room for the patches."""
        nx, ny = self._cell
        cells = voxels.reshape(-1, nx, voxels.shape[1] // ny, ny).transpose(0, 2, 1, 3)
        corners = np.moveaxis(np.indices(cells.shape[:2]), 0, -1) * self._cell
        room = np.empty(0, self._dtype)
        for block in self._kept[z] if self._kept else self._build_blocks(z):
            patch = block.patterns[0]
            most_rows = max(1, _TILE_BYTES // (patch.nbytes * cells.shape[1]))
            for band in _even_parts(len(cells), most_rows):
                at = corners[band].reshape(-1, 2) + np.array([block.x.start, block.y.start])
                if room.size < len(at) * patch.size:
                    room = np.empty(len(at) * patch.size, self._dtype)
                yield (
                    block,
                    cells[band, :, block.x, block.y],
                    at,
                    room[: len(at) * patch.size].reshape(-1, *patch.shape),
                )

    def _read_depth(self, z: int) -> np.ndarray:
        return np.asarray(self._H[..., z] if len(self._H.shape) == 5 else self._H)

    def _build_blocks(self, z: int) -> Iterator[_Block]:
        depth = self._read_depth(z)
        warn_if_even_rim_is_lit(depth)
        ns, nt = self._window
        for xs in _even_parts(self._cell[0], _BLOCK_SIDE):
            for ys in _even_parts(self._cell[1], _BLOCK_SIDE):
                windows = depth[:ns, :nt, xs, ys]
                bx, by = windows.shape[2:]
                patterns = np.zeros((bx, by, ns + bx - 1, nt + by - 1), self._dtype)
                dx, dy, ds, dt = patterns.strides
                np.lib.stride_tricks.as_strided(patterns, windows.shape, (ds, dt, dx + ds, dy + dt))[...] = windows
                yield _Block(xs, ys, patterns.reshape(bx * by, *patterns.shape[2:]))


def require_image(image: np.ndarray) -> None:
    if image.ndim != 2 or image.size == 0:
        raise ValueError(f"The image must have the shape (rows, columns), not {image.shape}.")


def _even_parts(length: int, longest: int) -> list[slice]:
    parts = -(-length // longest)
    return [slice(length * k // parts, length * (k + 1) // parts) for k in range(parts)]
