"""Compiled loops of the compressed projection. Cells lie along the fastest axis, so that each step is vector code."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

GROUP = 4
# Four sums of this width fill twelve of AVX2's sixteen registers.
LANE_BYTES = 96
_VECTOR_BYTES = 32
_RUNS_PER_VISIT = 4


@intrinsic
def _sum_tiles(  # type: ignore[no-untyped-def]
    typing_context, tiles, starts, first, last, source, source_stride, target, target_at, target_stride
):
    """For one run of lanes: target rows = Σ tiles[k] @ the four source rows from starts[k] on.

    The compiler does not keep sums in registers from one tile to the next unless they are spelt out as vectors.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        tiles_at, starts_at, source_at, result_at = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1, 4, 6)
        )
        first, last, stride, offset, result_stride = (arguments[k] for k in (2, 3, 5, 7, 8))
        size = signature.args[0].dtype.bitwidth // 8
        width, whole = _VECTOR_BYTES // size, stride.type
        vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), width)
        parts = range(LANE_BYTES // _VECTOR_BYTES)
        sums = [[cgutils.alloca_once(builder, vector) for _ in parts] for _ in range(GROUP)]

        def place(base: Any, start: Any, row: int, row_stride: Any, part: int) -> Any:
            index = builder.add(builder.add(start, builder.mul(row_stride, whole(row))), whole(part * width))
            return builder.bitcast(builder.gep(base, [index]), vector.as_pointer())

        for total in (total for row in sums for total in row):
            builder.store(vector([0.0] * width), total)
        with cgutils.for_range(builder, last, first) as loop:
            start = builder.load(builder.gep(starts_at, [loop.index]))
            tile = builder.gep(tiles_at, [builder.mul(loop.index, whole(GROUP * GROUP))])
            for column in range(GROUP):
                values = [builder.load(place(source_at, start, column, stride, part), align=size) for part in parts]
                for row in range(GROUP):
                    weight = builder.load(builder.gep(tile, [whole(row * GROUP + column)]))
                    alone = builder.insert_element(vector(ir.Undefined), weight, ir.IntType(32)(0))
                    spread = builder.shuffle_vector(alone, alone, ir.VectorType(ir.IntType(32), width)([0] * width))
                    for total, value in zip(sums[row], values, strict=True):
                        product = builder.fmul(spread, value, flags=["contract"])
                        builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for row, part in np.ndindex(GROUP, len(parts)):
            builder.store(builder.load(sums[row][part]), place(result_at, offset, row, result_stride, part), align=size)

    whole = types.intp
    return types.void(tiles, starts, whole, whole, source, whole, target, whole, whole), generate


@njit(nogil=True, cache=True)
def multiply_tiles(
    tiles: np.ndarray, bounds: np.ndarray, starts: np.ndarray, source: np.ndarray, target: np.ndarray, lanes: np.ndarray
) -> None:
    """Group g of the target's rows gets the tiles from bounds[g] to bounds[g + 1], at the runs that begin at `lanes`.

    `starts` are flat indices into `source`, for lane `lanes[0]`.
    """
    flat = source.reshape(-1)
    for visit in range(0, len(lanes), _RUNS_PER_VISIT):
        for group in range(len(bounds) - 1):
            for lane in lanes[visit : visit + _RUNS_PER_VISIT]:
                _sum_tiles(
                    tiles,
                    starts,
                    bounds[group],
                    bounds[group + 1],
                    flat[lane - lanes[0] :],
                    source.shape[1],
                    target,
                    GROUP * group * target.shape[1] + lane,
                    target.shape[1],
                )


@njit(nogil=True, cache=True)
def deal_by_place(plane: np.ndarray, row_of: np.ndarray, dealt: np.ndarray, first: int, pitch: int, rows: int) -> None:
    """dealt[row_of[x, y], first + i * pitch + j] = plane[i * nx + x, j * ny + y], for i below `rows`."""
    nx, ny = row_of.shape
    for x in range(nx):
        for i in range(min(rows, (len(plane) - x + nx - 1) // nx)):
            line = plane[i * nx + x]
            for y in range(ny):
                cells = dealt[row_of[x, y], first + i * pitch :]
                for j in range(uint64(max(0, (len(line) - y + ny - 1) // ny))):
                    cells[j] = line[j * uint64(ny) + uint64(y)]


@njit(nogil=True, cache=True)
def collect_by_place(
    plane: np.ndarray, row_of: np.ndarray, dealt: np.ndarray, first: int, pitch: int, rows: int
) -> None:
    """The reverse of `deal_by_place`."""
    nx, ny = row_of.shape
    for x in range(nx):
        for i in range(min(rows, (len(plane) - x + nx - 1) // nx)):
            line = plane[i * nx + x]
            for y in range(ny):
                cells = dealt[row_of[x, y], first + i * pitch :]
                for j in range(uint64(max(0, (len(line) - y + ny - 1) // ny))):
                    line[j * uint64(ny) + uint64(y)] = cells[j]
