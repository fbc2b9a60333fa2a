"""A small filter that turns the image of one depth's H into that of the lens at each place in the field.

A pixel behind a lenslet sees one part of the pupil. A clipped pupil therefore dims that pixel, and an aberration moves
the light near it. Both are a filter whose taps repeat with the cell and change slowly over the sensor. One H and this
filter cost far less time and memory than an H for each zone.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from lfcalib.arrays.threads import in_parallel

# On a simulated camera, 3 × 3 taps left 31 % of a corner's change, and 5 × 5 left 24 %.
REACH_PX = 2
SIDE = 2 * REACH_PX + 1
NODES = 5
# Some taps are negative, so a dark pixel beside a bright one may be predicted below zero. This tells the solver.
FILTER_ERROR = 0.01


@dataclass(frozen=True)
class FieldFilter:
    """Pixel p becomes the sum over (a, b) of `taps[i, j, p[0] % nx, a, b, p[1] % ny] * image[p + (a, b) - REACH_PX]`.

    The taps are bilinear between the nodes (i, j), and constant over each cell. Images begin at a cell's corner.
    """

    taps: np.ndarray  # (NODES, NODES, nx, SIDE, SIDE, ny)
    nodes_px: np.ndarray  # (2, NODES): the nodes' rows and columns in the image, rising

    @staticmethod
    def neutral_taps(cell: tuple[int, ...]) -> np.ndarray:
        taps = np.zeros((NODES, NODES, cell[0], SIDE, SIDE, cell[1]), np.float32)
        taps[:, :, :, REACH_PX, REACH_PX] = 1
        return taps

    def from_corner(self, corner_px: ArrayLike) -> Self:
        """Return the filter for the part of the image that begins at this cell's corner."""
        return replace(self, nodes_px=self.nodes_px - np.reshape(corner_px, (2, 1)))

    def averaged(self, shape: tuple[int, ...]) -> Self:
        """Return the filter that is everywhere the mean of this one over an image."""
        down, across = (
            np.maximum(1 - np.abs(self._between_nodes(axis, shape)[:, None] - np.arange(NODES)), 0).mean(axis=0)
            for axis in range(2)
        )
        mean = np.tensordot(np.outer(down, across), self.taps).astype(self.taps.dtype)
        return replace(self, taps=np.broadcast_to(mean, self.taps.shape).copy())

    def forward(self, image: np.ndarray) -> np.ndarray:
        result, padded = np.zeros(image.shape, image.dtype), np.pad(image, REACH_PX)
        in_parallel(
            lambda band: self._filter(result[band[0]], padded[band[0].start :], band, False), self._bands(image)
        )
        return result

    def on_window(self, window: np.ndarray, first_px: np.ndarray) -> np.ndarray:
        """Return a part of the image filtered, which begins at any pixel."""
        top, left = inside = first_px % self.taps.shape[2::3]
        return self.from_corner(first_px - inside).forward(np.pad(window, [(top, 0), (left, 0)]))[top:, left:]

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        result, bands = np.zeros(np.add(image.shape, 2 * REACH_PX), image.dtype), self._bands(image)

        def spread(band: tuple[slice, np.ndarray]) -> np.ndarray:
            rows = np.ascontiguousarray(image[band[0]])
            self._filter(rows, wide := np.zeros(np.add(rows.shape, 2 * REACH_PX), image.dtype), band, True)
            return wide

        for (rows, _), wide in zip(bands, in_parallel(spread, bands), strict=True):
            result[rows.start :][: len(wide)] += wide
        return np.ascontiguousarray(result[REACH_PX:-REACH_PX, REACH_PX:-REACH_PX])

    def _between_nodes(self, axis: int, shape: tuple[int, ...]) -> np.ndarray:
        """Return each cell's place along an axis as a node's fractional index, below that of the last."""
        cell_px = self.taps.shape[(2, 5)[axis]]
        centres_px = np.arange(0, shape[axis], cell_px) + cell_px // 2
        return np.minimum(np.interp(centres_px, self.nodes_px[axis], np.arange(NODES)), NODES - 1 - 1e-6)

    def _bands(self, image: np.ndarray) -> list[tuple[slice, np.ndarray]]:
        """Return the rows between each two lines of nodes, and their cells' places."""
        places, nx = self._between_nodes(0, image.shape), self.taps.shape[2]
        groups = (np.flatnonzero(places.astype(int) == node) for node in range(NODES - 1))
        return [(slice(cells[0] * nx, (cells[-1] + 1) * nx), places[cells]) for cells in groups if len(cells)]

    def _filter(self, narrow: np.ndarray, wide: np.ndarray, band: tuple[slice, np.ndarray], is_adjoint: bool) -> None:
        node, across = int(band[1][0]), self._between_nodes(1, narrow.shape)
        down = (band[1] - node).astype(np.float32)
        _filter_band(narrow, wide, self.taps[node : node + 2], down, across, is_adjoint)


@njit(nogil=True, cache=True, fastmath=True)
def _filter_band(
    narrow: np.ndarray, wide: np.ndarray, taps: np.ndarray, down: np.ndarray, across: np.ndarray, is_adjoint: bool
) -> None:
    """Add the filtered `wide` to `narrow`, or the adjoint of `narrow` to `wide`, which has a rim of `REACH_PX`."""
    nx, ny, columns = taps.shape[2], taps.shape[5], np.uint64(narrow.shape[1])
    lines = np.empty((2, len(across) * ny), np.float32)
    upper, lower = lines[0], lines[1]
    for x in range(nx):
        for a in range(SIDE):
            for b in range(SIDE):
                # One tap is laid out along a whole row, and then serves this row of every cell in the band.
                for cell, place in enumerate(across):
                    node = int(place)
                    right = np.float32(place - node)
                    for side in range(2):
                        first, second = taps[side, node, x, a, b], taps[side, node + 1, x, a, b]
                        line = lines[side, cell * ny :]
                        for y in range(np.uint64(ny)):
                            line[y] = first[y] + right * (second[y] - first[y])
                for row in range(x, len(narrow), nx):
                    weight, own, shifted = down[row // nx], narrow[row], wide[row + a, b:]
                    source, target = (own, shifted) if is_adjoint else (shifted, own)
                    for c in range(columns):
                        target[c] += (upper[c] + weight * (lower[c] - upper[c])) * source[c]
