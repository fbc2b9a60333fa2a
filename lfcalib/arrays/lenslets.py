"""What H itself shows of its lens array."""

import math
from dataclasses import dataclass

import numpy as np

_SQUARE_UP_TO, _HEXAGONAL_UP_TO = 1.3, 2.1  # the ratio of a cell's sides


@dataclass(frozen=True)
class Lenslets:
    layout: str | None  # None if the cell fits neither layout
    types: int
    cell: tuple[int, int]

    @property
    def pitch_px(self) -> float:
        return min(self.cell) / (math.sqrt(3) if self.types == 3 else 1)

    @property
    def row_axis(self) -> int:
        """The axis along which a hexagonal array's lenslets lie a pitch apart."""
        return int(np.argmax(self.cell) if self.types == 3 else np.argmin(self.cell))

    @property
    def basis_px(self) -> np.ndarray:
        """Its columns lead from a lenslet to two of its neighbours."""
        sides = np.diag(self.cell).astype(float)
        if self.layout != "hexagonal":
            return sides
        along = sides[self.row_axis] / self.types
        return np.column_stack([along, (along + sides[1 - self.row_axis]) / 2])


def lenslets_of(depth: np.ndarray) -> Lenslets:
    """A hexagonal cell has the same shape with one lens type as with three. Evenly lit, it shows 2 lenslets or 6."""
    cell = depth.shape[2], depth.shape[3]
    if not _SQUARE_UP_TO <= (ratio := max(cell) / min(cell)) <= _HEXAGONAL_UP_TO:
        return Lenslets("rectangular" if ratio < _SQUARE_UP_TO else None, 1, cell)
    long_first = depth if cell[0] > cell[1] else depth.transpose(1, 0, 3, 2)
    white = np.abs(np.fft.fft2(_evenly_lit_cell(long_first)))

    def strength(*waves: tuple[int, int]) -> float:
        return sum(white[a % len(white), b % white.shape[1]] for a, b in waves)

    return Lenslets(
        "hexagonal", 3 if strength((3, 1), (3, -1), (0, 2)) > strength((1, 1), (1, -1), (2, 0)) else 1, cell
    )


def _evenly_lit_cell(depth: np.ndarray) -> np.ndarray:
    """Up to a shift."""
    ns, nt, nx, ny = depth.shape
    canvas = np.zeros((-(-(ns + nx) // nx) * nx, -(-(nt + ny) // ny) * ny))
    for x, y in np.ndindex(nx, ny):
        canvas[x : x + ns, y : y + nt] += depth[:, :, x, y]
    return canvas.reshape(-1, nx, canvas.shape[1] // ny, ny).sum(axis=(0, 2))
