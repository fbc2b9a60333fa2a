"""Which slice of H′ shows a wrong step best, and where its seams would fall."""

import numpy as np
from scipy import ndimage


def telling_pixel(first_window: np.ndarray, cell: tuple[int, ...]) -> tuple[int, int]:
    """The pixel of the cell whose slice is steep in both directions just where the seams cross.

    The seams cross at voxel (0, 0), whose window is given. Spots move with the source, so the pixel on a spot's
    diagonal flank is the one that changes most with both x and y.
    """
    smooth = ndimage.gaussian_filter(np.asarray(first_window, float), 0.7)
    if min(smooth.shape) < 2:
        return 0, 0
    down, across = np.gradient(smooth)
    s, t = np.unravel_index(np.abs(down * across * smooth).argmax(), smooth.shape)
    return int(s - (smooth.shape[0] - 1) // 2) % cell[0], int(t - (smooth.shape[1] - 1) // 2) % cell[1]


def seam_indices(window_px: int, cell_px: int, pixel: int) -> np.ndarray:
    """Along one axis of a pixel's slice, the indices that begin a new cell. A seam lies just before each."""
    indices = np.arange(1, window_px)
    return indices[(pixel + indices - (window_px - 1) // 2) % cell_px == 0]


def lit_square(values: np.ndarray) -> tuple[int, int, int]:
    """(top, left, side) of a square around a slice's light. Seams are a pixel wide, and show only close up."""
    values = np.nan_to_num(values)
    lit = np.argwhere(values >= 0.15 * values.max())
    if not len(lit):
        return 0, 0, min(values.shape)
    side = min(int(1.3 * np.ptp(lit, axis=0).max()) + 5, *values.shape)
    top, left = np.clip((lit.min(axis=0) + lit.max(axis=0) + 1 - side) // 2, 0, np.array(values.shape) - side)
    return int(top), int(left), side
