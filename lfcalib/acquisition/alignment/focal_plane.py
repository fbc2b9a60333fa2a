"""Aligning a depth at which the pattern jumps from lenslet to lenslet, so that its centroid gives no origin."""

from dataclasses import replace

import numpy as np

from lfcalib.acquisition.alignment.source_search import SourceSearch
from lfcalib.geometry.steps import DepthGeometry

# The centroid's origin is right to this much. Each bisection halves it, to about 0.03 voxels.
_SEARCH_PITCHES, _BISECTIONS = 0.25, 7


def origin_from_lenslet_edges(search: SourceSearch, geometry: DepthGeometry) -> DepthGeometry:
    """Midway between two lenslets, each gets half the light. Opposite edges cancel an error of the step."""
    neighbours = _neighbouring_lenslets(search)
    off_voxels = [
        (_edge_off_voxels(search, geometry, side) - _edge_off_voxels(search, geometry, -side)) / 2
        for side in neighbours
    ]
    directions = neighbours / np.linalg.norm(neighbours, axis=1, keepdims=True)
    return replace(geometry, origin_mm=geometry.position_mm(np.linalg.solve(directions, off_voxels))[:2])


def _neighbouring_lenslets(search: SourceSearch) -> np.ndarray:
    """Two of them, as rows, in voxels from the cell's centre."""
    rectification, grid = search.reader.rectification, search.reader.imaging.grid
    if grid is not None:
        return np.linalg.solve(rectification.matrix, grid.basis_px).T
    cell = np.array(rectification.cell, float)
    if cell.max() < 1.3 * cell.min():
        return np.diag(cell)
    # A hexagonal cell given by hand: a row of lenslets runs along its long side for three types, else its short one.
    along = np.arange(2) == (cell.argmax() if rectification.lens_types == 3 else cell.argmin())
    step = cell * along / rectification.lens_types
    return np.array([step, (step + cell * ~along) / 2])


def _edge_off_voxels(search: SourceSearch, geometry: DepthGeometry, neighbour: np.ndarray) -> float:
    """How far past its expected place the edge towards that lenslet lies."""
    pitch = float(np.linalg.norm(neighbour))
    off, reach = 0.0, _SEARCH_PITCHES * pitch
    for _ in range(_BISECTIONS):
        # Nothing is seen in an opaque gap between the lenslets, which is the edge.
        if (seen := search.sight_voxel(geometry, neighbour * (0.5 + off / pitch))) is None:
            break
        reach /= 2
        off += reach if seen.at @ neighbour < pitch**2 / 2 else -reach
    return off
