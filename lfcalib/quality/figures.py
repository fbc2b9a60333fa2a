"""Pictures of a depth and of a lens grid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from lfcalib.files.psf import MISSING, Psf
from lfcalib.geometry.lens_grid import LensGrid
from lfcalib.quality.slices import lit_square, seam_indices, telling_pixel

_MARK = "#00a5c8"


def depth_figure(psf: Psf, z: int, aperture: np.ndarray) -> Figure:
    """A pattern of H, two slices of H′ and the summed aperture."""
    ns, nt, nx, ny, _ = psf.H.shape
    recorded = np.argwhere(psf.state[z] != MISSING)
    voxel = tuple(recorded[np.abs(recorded - (nx // 2, ny // 2)).sum(axis=1).argmin()].tolist())
    figure = Figure(figsize=(13, 3.4), layout="constrained")
    panels = figure.subplots(1, 4)
    _show(panels[0], psf.H[:, :, voxel[0], voxel[1], z], f"H at voxel {voxel}")
    close_up = telling_pixel(lambda x, y: psf.H[:, :, x, y, z].astype(float), psf.state[z])
    for axes, (x, y) in zip(panels[1:3], ((nx // 2, ny // 2), close_up), strict=True):
        values = psf.Ht[:, :, x, y, z]
        _show(axes, values, f"H′ at pixel ({x}, {y}){', close up' if axes is panels[2] else ''}")
        # Outside the picture, so that a mark cannot be taken for a seam.
        axes.set_yticks(seam_indices(ns, nx, x) - 0.5, labels=[], minor=True)
        axes.set_xticks(seam_indices(nt, ny, y) - 0.5, labels=[], minor=True)
        axes.tick_params(which="minor", color=_MARK, length=7, width=2, top=True, right=True)
    top, left, side = lit_square(values)
    panels[2].set(xlim=(left - 0.5, left + side - 0.5), ylim=(top + side - 0.5, top - 0.5))
    _show(panels[3], aperture, "Sum of H: the aperture")
    return figure


def grid_figure(image: np.ndarray, grid: LensGrid) -> Figure:
    """The fit at the image's centre and corners, where an error of pitch or rotation shows most."""
    side = min(round(6 * grid.pitch_px), *image.shape)
    figure = Figure(figsize=(9, 9.3), layout="constrained")
    figure.suptitle(f"Lens grid: {grid.describe()}")
    for (i, j), axes in np.ndenumerate(figure.subplots(3, 3)):
        top, left = (image.shape[0] - side) * i // 2, (image.shape[1] - side) * j // 2
        extent = (left - 0.5, left + side - 0.5, top + side - 0.5, top - 0.5)
        axes.imshow(image[top : top + side, left : left + side], cmap="gray", extent=extent, interpolation="nearest")
        axes.set(xlim=extent[:2], ylim=extent[2:])
        for row, column in grid.centres_px(top, left, side, side):
            axes.plot(column, row, "+", color="#ff5030")
            axes.add_patch(Circle((column, row), grid.pitch_px / 2, fill=False, color=_MARK, linewidth=0.6))
    return figure


def _show(axes: Axes, values: np.ndarray, title: str) -> None:
    image = axes.imshow(values, cmap="inferno", vmin=0, vmax=max(float(values.max()), 1e-30), interpolation="nearest")
    axes.set_title(title, fontsize=11, pad=10)
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    axes.locator_params(integer=True, nbins=5)
