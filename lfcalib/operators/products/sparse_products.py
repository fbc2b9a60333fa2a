"""One depth's projection with a compressed H. Both directions use the same numbers, so each is the other's adjoint."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lfcalib.arrays.threads import free_threads, in_parallel
from lfcalib.operators.products.compression import Compressed
from lfcalib.operators.products.placement import even_parts
from lfcalib.operators.products.sparse_kernels import GROUP, LANE_BYTES, collect_by_place, deal_by_place, multiply_tiles

# A band of cell rows is worked through in one go, while it is in the cache.
_BAND_PIXELS = 2**21
_SMALLEST_SHARED_PIXELS = 2**17
# A band also reads the rows that its light reaches, so it should be several times as tall as that.
_BAND_OVER_REACH = 8
_CACHE_LINE_FLOATS = 16


@dataclass(frozen=True)
class _Direction:
    tiles: np.ndarray  # (n, target row, source row), sorted by target
    bounds: np.ndarray
    source_group: np.ndarray
    cells_back: np.ndarray  # (n, 2), from the target's cell to the source's

    @classmethod
    def sorted(
        cls, tiles: np.ndarray, target: np.ndarray, source: np.ndarray, cells_back: np.ndarray, groups: int
    ) -> "_Direction":
        order = np.lexsort((cells_back[:, 1], source, cells_back[:, 0], target))
        bounds = np.searchsorted(target[order], np.arange(groups + 1))
        return cls(np.ascontiguousarray(tiles[order]), bounds, source[order], cells_back[order])


class SparseProducts:
    def __init__(self, H: Compressed) -> None:
        self._voxel_rows, self._pixel_rows, self._mixes, self._haze = H.voxel_rows, H.pixel_rows, H.mixes, H.haze_bounds
        self._dtype, self._reach = H.tiles.dtype, np.abs(H.cells_away).max(axis=0, initial=0)
        pixel_groups, component_groups = H.pixel_rows.max() // GROUP + 1, sum(map(len, H.mixes)) // GROUP + 1
        self._forward = _Direction.sorted(H.tiles, H.pixel_group, H.component_group, -H.cells_away, pixel_groups)
        self._backward = _Direction.sorted(H.tiles.mT, H.component_group, H.pixel_group, H.cells_away, component_groups)
        self.size_bytes = 2 * H.tiles.nbytes + 6 * H.pixel_group.nbytes

    def forward(self, plane: np.ndarray) -> np.ndarray:
        return self._by_bands(plane, is_forward=True)

    def backward(self, image: np.ndarray) -> np.ndarray:
        return self._by_bands(image, is_forward=False)

    def _by_bands(self, source: np.ndarray, is_forward: bool) -> np.ndarray:
        source = np.ascontiguousarray(source, self._dtype)
        own, other = (self._voxel_rows, self._pixel_rows)[:: 1 if is_forward else -1]
        result = np.empty(np.multiply(source.shape, other.shape) // own.shape, self._dtype)
        rows, pixels = -(-len(source) // len(own)), max(source.size, result.size)
        tallest = max(1, _BAND_PIXELS * rows // pixels, _BAND_OVER_REACH * self._reach[0])
        threads = free_threads() if pixels >= _SMALLEST_SHARED_PIXELS else 1
        bands = -(-rows // (tallest * threads)) * threads
        in_parallel(lambda band: self._band(source, result, band, is_forward), even_parts(rows, -(-rows // bands)))
        return result

    def _band(self, source: np.ndarray, result: np.ndarray, band: slice, is_forward: bool) -> None:
        """Cells lie along lanes, row after row, with a gap of zeros between the rows."""
        source_rows, result_rows = (self._voxel_rows, self._pixel_rows)[:: 1 if is_forward else -1]
        (nx, ny), (down, across) = source_rows.shape, self._reach
        pitch, rows = -(-source.shape[1] // ny) + across, band.stop - band.start
        run = LANE_BYTES // self._dtype.itemsize
        lanes = np.arange(0, rows * pitch, run)
        top = max(0, band.start - down)
        origin = down * pitch + across
        direction = self._forward if is_forward else self._backward

        count = self._voxel_rows.size if is_forward else GROUP * (len(self._forward.bounds) - 1)
        dealt = np.zeros((count, _odd_lines(2 * origin + lanes[-1] + run)), self._dtype)
        first = origin - (band.start - top) * pitch
        deal_by_place(source[top * nx :], source_rows, dealt, first, pitch, band.stop + down - top)
        if is_forward:
            dealt = self._components(dealt)
        starts = GROUP * dealt.shape[1] * direction.source_group + direction.cells_back @ (pitch, 1) + origin
        sums = np.empty((GROUP * (len(direction.bounds) - 1), _odd_lines(lanes[-1] + run)), self._dtype)
        sums[:, lanes[-1] + run :] = 0
        multiply_tiles(direction.tiles, direction.bounds, starts, dealt, sums, lanes)
        collect_by_place(
            result[band.start * len(result_rows) :],
            result_rows,
            sums if is_forward else self._voxels(sums),
            0,
            pitch,
            rows,
        )

    def _components(self, voxels: np.ndarray) -> np.ndarray:
        components = np.empty((GROUP * (len(self._backward.bounds) - 1), voxels.shape[1]), self._dtype)
        for mix, own_components, own_voxels in self._blocks():
            np.matmul(mix, voxels[own_voxels], out=components[own_components])
        for run in range(GROUP):
            voxels[self._haze[run] : self._haze[run + 1]].sum(axis=0, out=components[run - GROUP])
        return components

    def _voxels(self, components: np.ndarray) -> np.ndarray:
        voxels = np.empty((self._voxel_rows.size, components.shape[1]), self._dtype)
        for mix, own_components, own_voxels in self._blocks():
            np.matmul(mix.T, components[own_components], out=voxels[own_voxels])
            voxels[own_voxels] += components[np.searchsorted(self._haze, own_voxels.start, "right") - 1 - GROUP]
        return voxels

    def _blocks(self) -> Iterator[tuple[np.ndarray, slice, slice]]:
        component = voxel = 0
        for mix in self._mixes:
            yield mix, slice(component, component + len(mix)), slice(voxel, voxel + mix.shape[1])
            component, voxel = component + len(mix), voxel + mix.shape[1]


def _odd_lines(lanes: int) -> int:
    """Rows an odd number of cache lines long do not compete for the same places in the cache."""
    return (int(lanes) // _CACHE_LINE_FLOATS + 1 | 1) * _CACHE_LINE_FLOATS
