"""What a white frame tells: how to resample frames onto the PSF's cell, and how the light falls off."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import ndimage

from lfcalib.arrays.lenslets import Lenslets
from lfcalib.errors import InputError
from lfcalib.geometry.lens_grid import LensGrid
from lfcalib.geometry.rectification import Rectification

_SAME_PITCH_SHARE = 0.02
# Of the bright lenslets' light. Dimmer ones lie behind a field stop, and their pixels count as not seen.
_LIT_SHARE = 0.15


def rectification_for(grid: LensGrid, lenslets: Lenslets, measured: Rectification | None, name: str) -> Rectification:
    """`measured` is the calibration's own, if it has one."""
    nx, ny = lenslets.cell
    if grid.layout != lenslets.layout:
        raise InputError(
            f"The lens grid in {name} is {grid.layout}, but the PSF's cell of {nx} × {ny} is that of "
            f"{f'a {lenslets.layout}' if lenslets.layout else 'neither a rectangular nor a hexagonal'} array. "
            "The layouts contradict each other: they are not of the same camera."
        )
    natural = Rectification.from_grid(grid, lenslets.types)
    if grid.layout == "hexagonal" and np.argmax(natural.cell) != np.argmax(lenslets.cell):
        raise InputError(
            f"In {name} the rows of lenslets lie at {grid.rotation_deg:.0f}°, and in the PSF a quarter turn from that. "
            "Turn the images, or compute the PSF with the other array.rotation_deg."
        )
    matrix, origin_px = natural.matrix * np.divide(natural.cell, lenslets.cell), grid.origin_px
    if measured is not None and measured.resampled:
        if np.abs(matrix - measured.matrix).max() > _SAME_PITCH_SHARE:
            raise InputError(
                f"The lens grid in {name} ({grid.describe()}) is not the one that was calibrated. "
                "Use a white frame of this camera, with the same binning."
            )
        # The lenslet that was calibrated, so that the types stay in their places.
        origin_px = origin_px + grid.basis_px @ np.linalg.solve(grid.basis_px, measured.origin_px - origin_px).round()
    elif lenslets.types == 3:
        warnings.warn(
            f"{name} does not show which lenslet has which of the three focal lengths. The one nearest its centre is "
            "taken to be the PSF's central one; if it is not, reorder array.focal_length_um.",
            stacklevel=2,
        )
    return replace(natural, cell=lenslets.cell, matrix=matrix, origin_px=origin_px)


def illumination(white: np.ndarray, seen: np.ndarray, cell: tuple[int, int]) -> np.ndarray:
    """Of a rectified white frame that begins at a cell's corner: 1 at the bright cells, and 0 where there is no light.

    It is smooth from cell to cell, as the shape of a micro image is H's business.
    """
    rows, columns = np.array(white.shape) // cell
    light, is_seen = (
        part[: rows * cell[0], : columns * cell[1]].reshape(rows, cell[0], columns, cell[1]) for part in (white, seen)
    )
    levels, is_whole = light.mean(axis=(1, 3)), is_seen.min(axis=(1, 3))
    if not is_whole.any() or (bright := np.percentile(levels[is_whole], 90)) <= 0:
        raise InputError("Nothing is left of the white frame after the dark frame.")
    nearest = ndimage.distance_transform_edt(~is_whole, return_distances=False, return_indices=True)
    levels = (levels[tuple(nearest)] / bright).astype(np.float32)
    scale, offset = 1 / np.array(cell), 0.5 / np.array(cell) - 0.5
    smooth = ndimage.affine_transform(levels, scale, offset, white.shape, order=1, mode="nearest")
    return smooth * (smooth > _LIT_SHARE)
