"""Recording a coarse lattice, and refining it until frames kept out of the interpolation agree with it."""

from collections.abc import Callable

import numpy as np

from lfcalib.arrays.interpolation import interpolation_error
from lfcalib.files.findings import InterpolationFinding
from lfcalib.plan.order import STRIDES, held_out, lattice, next_stride, seam_runs

_FEWEST_INTERVALS = 3


def record_coarsely(
    record: Callable[[np.ndarray], None], windows: np.ndarray, accepted_percent: float
) -> InterpolationFinding:
    """`record(mask)` fills `windows`. Every choice follows from the data, so a resumed run makes the same ones."""
    cell = windows.shape[0], windows.shape[1]
    stride = first = next(k for k in STRIDES if k == 1 or k * _FEWEST_INTERVALS < min(cell))
    while stride > 1:
        trial = held_out(cell, stride)
        wanted = lattice(cell, stride) | seam_runs(cell, first)
        wanted[tuple(trial.T)] = True
        record(wanted)
        error_percent = 100 * interpolation_error(windows, stride, trial)
        if error_percent <= accepted_percent:
            return InterpolationFinding(stride, round(error_percent, 2), len(trial))
        stride = next_stride(stride, error_percent / accepted_percent)
    record(np.ones(cell, bool))
    return InterpolationFinding(1, 0.0, 0)
