"""One depth's projection as matrix products.

Put the windows of a block of neighbouring voxels where they lie on the sensor, one to a row of a matrix. The volume,
regrouped as (cells × voxels of the block), times that matrix gives each cell's patch of the image, and the patches are
added where they overlap. The adjoint cuts the same patches and multiplies by the transpose.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lfcalib.arrays.products.patch_kernels import add_patches, cut_patches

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


class PatchProducts:
    """For a `depth` (ns, nt, nx, ny) with odd windows. Unless `is_kept`, each matrix is built only when it is used."""

    def __init__(self, depth: np.ndarray, dtype: np.dtype, is_kept: bool) -> None:
        self._window, self._cell, self._dtype = depth.shape[:2], depth.shape[2:], dtype
        self._blocks = list(_blocks(depth, dtype)) if is_kept else _blocks(depth, dtype)

    @staticmethod
    def cost(shape: tuple[int, ...]) -> tuple[float, int]:
        """Multiplications per pixel, and numbers stored."""
        patch = math.prod(w + min(n, _BLOCK_SIDE) for w, n in zip(shape[:2], shape[2:], strict=True))
        return patch, patch * math.prod(shape[2:])

    def forward(self, plane: np.ndarray) -> np.ndarray:
        voxels, canvas, inside = self._workspace(plane.shape)
        voxels[: plane.shape[0], : plane.shape[1]] = plane
        for block, cells, corners, patches in self._tiles(voxels):
            np.matmul(cells.reshape(len(corners), -1), block.matrix, out=patches.reshape(len(corners), -1))
            add_patches(patches, corners, canvas)
        return canvas[inside].copy()

    def backward(self, image: np.ndarray) -> np.ndarray:
        voxels, canvas, inside = self._workspace(image.shape)
        canvas[inside] = image
        for block, cells, corners, patches in self._tiles(voxels):
            cut_patches(canvas, corners, patches)
            cells[...] = (patches.reshape(len(corners), -1) @ block.matrix.T).reshape(cells.shape)
        return voxels[: image.shape[0], : image.shape[1]]

    def _workspace(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, tuple[slice, ...]]:
        """A plane grown to whole cells, a canvas with room for its light, and the image's place on that canvas."""
        whole = [-(-length // n) * n for length, n in zip(shape, self._cell, strict=True)]
        canvas = np.zeros([length + w - 1 for length, w in zip(whole, self._window, strict=True)], self._dtype)
        inside = tuple(slice(w // 2, w // 2 + length) for length, w in zip(shape, self._window, strict=True))
        return np.zeros(whole, self._dtype), canvas, inside

    def _tiles(self, voxels: np.ndarray) -> Iterator[tuple[_Block, np.ndarray, np.ndarray, np.ndarray]]:
        """For each block and band of cells: a view of its voxels, its patches' corners, and room for the patches."""
        nx, ny = self._cell
        cells = voxels.reshape(-1, nx, voxels.shape[1] // ny, ny).transpose(0, 2, 1, 3)
        corners = np.moveaxis(np.indices(cells.shape[:2]), 0, -1) * self._cell
        room = np.empty(0, self._dtype)
        for block in self._blocks:
            patch = block.patterns[0]
            most_rows = max(1, _TILE_BYTES // (patch.nbytes * cells.shape[1]))
            for band in even_parts(len(cells), most_rows):
                at = corners[band].reshape(-1, 2) + np.array([block.x.start, block.y.start])
                if room.size < len(at) * patch.size:
                    room = np.empty(len(at) * patch.size, self._dtype)
                yield (
                    block,
                    cells[band, :, block.x, block.y],
                    at,
                    room[: len(at) * patch.size].reshape(-1, *patch.shape),
                )


def _blocks(depth: np.ndarray, dtype: np.dtype) -> Iterator[_Block]:
    ns, nt, nx, ny = depth.shape
    for xs in even_parts(nx, _BLOCK_SIDE):
        for ys in even_parts(ny, _BLOCK_SIDE):
            windows = depth[:, :, xs, ys]
            bx, by = windows.shape[2:]
            patterns = np.zeros((bx * by, ns + bx - 1, nt + by - 1), dtype)
            lay_on_sensor(windows, patterns.reshape(bx, by, *patterns.shape[1:]))
            yield _Block(xs, ys, patterns)


def lay_on_sensor(windows: np.ndarray, patches: np.ndarray, factor: float = 1) -> None:
    """patches[x, y, x + s, y + t] = factor * windows[s, t, x, y]"""
    dx, dy, ds, dt = patches.strides
    target = np.lib.stride_tricks.as_strided(patches, windows.shape, (ds, dt, dx + ds, dy + dt))
    if factor == 1:
        target[...] = windows
    else:
        np.multiply(windows, factor, out=target, casting="unsafe")


def even_parts(length: int, longest: int) -> list[slice]:
    parts = -(-length // longest)
    return [slice(length * k // parts, length * (k + 1) // parts) for k in range(parts)]
