"""One depth's projection for windows that are many cells wide, as in a light field microscope.

From cell to cell, projection is a convolution whose taps are matrices (voxels of a cell × pixels of a cell). So a tile
of cells is Fourier transformed, each frequency is multiplied by one such matrix, and the tile is transformed back.
"""

import math

import numpy as np
from scipy import fft

from lfcalib.arrays.threads import free_threads, in_parallel
from lfcalib.operators.products.placement import Placement, even_parts

_BAND_BYTES = 2**24
# The transforms of the frame take as long as this many multiplications per pixel, which counts where voxels are few.
_TRANSFORM_COST = 600


class CellSpectra:
    """For a `depth` (ns, nt, nx, ny) with odd windows."""

    def __init__(self, depth: np.ndarray, dtype: np.dtype, cell: tuple[int, ...] | None = None) -> None:
        self._place, self._dtype = Placement(depth.shape, cell), dtype
        self._reach, self._tile = _reach_and_tile(self._place)
        self._is_light = depth.min() >= 0
        (nx, ny), (rx, ry), everything = self._place.cell, self._reach, (slice(None), slice(None))
        laid = self._place.patches(depth, *everything, dtype)
        top, left = self._reach * self._place.cell + self._place.first_px(*everything) - np.array(depth.shape[:2]) // 2
        patches = np.zeros((len(laid), (2 * rx + 1) * nx, (2 * ry + 1) * ny), dtype)
        patches[:, top : top + laid.shape[1], left : left + laid.shape[2]] = laid
        taps = patches.reshape(-1, 2 * rx + 1, nx, 2 * ry + 1, ny).transpose(1, 3, 0, 2, 4)
        down, across = (
            np.exp(-2j * np.pi * np.outer(frequencies, np.arange(-reach, reach + 1))).astype(np.result_type(dtype, 1j))
            for frequencies, reach in ((fft.fftfreq(self._tile[0]), rx), (fft.rfftfreq(self._tile[1]), ry))
        )
        half_done = across @ taps.reshape(*taps.shape[:2], -1)
        self._matrices = (down @ half_done.reshape(len(taps), -1)).reshape(len(down), len(across), -1, nx * ny)

    @staticmethod
    def cost(place: Placement) -> tuple[float, int]:
        """Multiplications per pixel, and numbers stored."""
        (reach, tile), voxels = _reach_and_tile(place), math.prod(place.voxels)
        frequencies = int(tile[0] * (tile[1] // 2 + 1))
        work = 4 * frequencies * voxels / math.prod(tile - 2 * reach)
        work += _TRANSFORM_COST * (1 - voxels / math.prod(place.cell))
        return work, 2 * frequencies * voxels * math.prod(place.cell)

    def forward(self, plane: np.ndarray) -> np.ndarray:
        return self._convolve(plane, is_adjoint=False)

    def backward(self, image: np.ndarray) -> np.ndarray:
        return self._convolve(image, is_adjoint=True)

    def _convolve(self, plane: np.ndarray, is_adjoint: bool) -> np.ndarray:
        place, (rx, ry), (rows, columns) = self._place, self._reach, plane.shape
        (nx, ny), (mx, my) = (place.cell, place.voxels) if is_adjoint else (place.voxels, place.cell)
        vx, vy = valid = self._tile - 2 * self._reach
        down, across = -(-np.array(plane.shape) // (valid * (nx, ny)))
        padded = np.zeros(((down * vx + 2 * rx) * nx, (across * vy + 2 * ry) * ny), self._dtype)
        padded[rx * nx :, ry * ny :][:rows, :columns] = plane
        cells = padded.reshape(-1, nx, padded.shape[1] // ny, ny).transpose(0, 2, 1, 3).copy()
        tiles = np.lib.stride_tricks.sliding_window_view(cells, tuple(self._tile), (0, 1))[::vx, ::vy]
        result = np.empty((down, vx, mx, across, vy, my), self._dtype)

        def convolve(band: slice) -> None:
            part = tiles[band].transpose(4, 5, 0, 1, 2, 3).reshape(*self._tile, -1, nx * ny)
            spectra = fft.rfftn(part, axes=(0, 1))
            if is_adjoint:
                spectra = np.conjugate(spectra, out=spectra) @ self._matrices.mT
                np.conjugate(spectra, out=spectra)
            else:
                spectra = spectra @ self._matrices
            spectra = fft.ifft(spectra, axis=0, overwrite_x=True)[rx : rx + vx]
            part = fft.irfft(spectra, self._tile[1], axis=1)[:, ry : ry + vy]
            result[band] = part.reshape(vx, vy, -1, across, mx, my).transpose(2, 0, 4, 3, 1, 5)

        in_parallel(convolve, even_parts(down, max(1, min(_BAND_BYTES // tiles[0].nbytes, -(-down // free_threads())))))
        result = result.reshape(down * vx * mx, -1)[: rows * mx // nx, : columns * my // ny]
        # Rounding must not make light negative.
        return np.maximum(result, 0) if self._is_light and plane.min() >= 0 else result.copy()


def _reach_and_tile(place: Placement) -> tuple[np.ndarray, np.ndarray]:
    """In cells: how far a window reaches from its own, and a tile whose middle half is free of wrap-around."""
    reach = -(-(np.array(place.window) // 2) // place.cell)
    return reach, np.array([fft.next_fast_len(max(1, 4 * int(cells)), real=True) for cells in reach])
