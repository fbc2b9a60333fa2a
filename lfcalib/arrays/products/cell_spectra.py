"""One depth's projection for windows that are many cells wide, as in a light field microscope.

From cell to cell, projection is a convolution whose taps are matrices (voxels of a cell × pixels of a cell). So a tile
of cells is Fourier transformed, each frequency is multiplied by one such matrix, and the tile is transformed back.
"""

import math

import numpy as np
from scipy import fft

from lfcalib.arrays.products.patch_products import even_parts, lay_on_sensor
from lfcalib.arrays.threads import free_threads, in_parallel

_BAND_BYTES = 2**24


class CellSpectra:
    """For a `depth` (ns, nt, nx, ny) with odd windows."""

    def __init__(self, depth: np.ndarray, dtype: np.dtype) -> None:
        self._cell, self._dtype = depth.shape[2:], dtype
        self._reach, self._tile = _reach_and_tile(depth.shape)
        self._is_light = depth.min() >= 0
        (nx, ny), (rx, ry) = self._cell, self._reach
        patches = np.zeros((nx, ny, (2 * rx + 1) * nx, (2 * ry + 1) * ny), dtype)
        lay_on_sensor(depth, patches[:, :, rx * nx - depth.shape[0] // 2 :, ry * ny - depth.shape[1] // 2 :])
        taps = patches.reshape(nx * ny, 2 * rx + 1, nx, 2 * ry + 1, ny).transpose(1, 3, 0, 2, 4)
        down, across = (
            np.exp(-2j * np.pi * np.outer(frequencies, np.arange(-reach, reach + 1))).astype(np.result_type(dtype, 1j))
            for frequencies, reach in ((fft.fftfreq(self._tile[0]), rx), (fft.rfftfreq(self._tile[1]), ry))
        )
        half_done = across @ taps.reshape(*taps.shape[:2], -1)
        self._matrices = (down @ half_done.reshape(len(taps), -1)).reshape(len(down), len(across), nx * ny, nx * ny)

    @staticmethod
    def cost(shape: tuple[int, ...]) -> tuple[float, int]:
        """Multiplications per pixel, and numbers stored."""
        (reach, tile), voxels = _reach_and_tile(shape), math.prod(shape[2:])
        frequencies = int(tile[0] * (tile[1] // 2 + 1))
        return 4 * frequencies * voxels / math.prod(tile - 2 * reach), 2 * frequencies * voxels**2

    def forward(self, plane: np.ndarray) -> np.ndarray:
        return self._convolve(plane, is_adjoint=False)

    def backward(self, image: np.ndarray) -> np.ndarray:
        return self._convolve(image, is_adjoint=True)

    def _convolve(self, plane: np.ndarray, is_adjoint: bool) -> np.ndarray:
        (nx, ny), (rx, ry), (rows, columns) = self._cell, self._reach, plane.shape
        vx, vy = valid = self._tile - 2 * self._reach
        down, across = -(-np.array(plane.shape) // (valid * self._cell))
        padded = np.zeros(((down * vx + 2 * rx) * nx, (across * vy + 2 * ry) * ny), self._dtype)
        padded[rx * nx :, ry * ny :][:rows, :columns] = plane
        cells = padded.reshape(-1, nx, padded.shape[1] // ny, ny).transpose(0, 2, 1, 3).copy()
        tiles = np.lib.stride_tricks.sliding_window_view(cells, tuple(self._tile), (0, 1))[::vx, ::vy]
        result = np.empty((down, vx, nx, across, vy, ny), self._dtype)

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
            result[band] = part.reshape(vx, vy, -1, across, nx, ny).transpose(2, 0, 4, 3, 1, 5)

        in_parallel(convolve, even_parts(down, max(1, min(_BAND_BYTES // tiles[0].nbytes, -(-down // free_threads())))))
        result = result.reshape(down * vx * nx, -1)[:rows, :columns]
        # Rounding must not make light negative.
        return np.maximum(result, 0) if self._is_light and plane.min() >= 0 else result.copy()


def _reach_and_tile(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """In cells: how far a window reaches from its own, and a tile whose middle half is free of wrap-around."""
    reach = -(-(np.array(shape[:2]) // 2) // shape[2:])
    return reach, np.array([fft.next_fast_len(max(1, 4 * int(cells)), real=True) for cells in reach])
