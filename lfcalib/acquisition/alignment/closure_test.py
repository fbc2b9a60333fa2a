"""The closure test: after a move of whole cells, the pattern must repeat, shifted by just those cells."""

from dataclasses import dataclass

import numpy as np

from lfcalib.acquisition.alignment.reference_pattern import Matcher
from lfcalib.files.findings import ClosureFinding
from lfcalib.geometry.steps import step_advice

_BASELINE_VOXELS = 120
_LARGEST_DOUBT_VOXELS = 0.1  # across one cell
_LARGEST_MISMATCH = 0.5


@dataclass(frozen=True)
class Closure:
    step_mm: np.ndarray  # as measured; the first estimate along an axis that could not be tested
    is_tested: tuple[bool, bool]
    frames: int

    def judge(self, used_mm: np.ndarray, cell: tuple[int, int]) -> ClosureFinding:
        """The findings on a scan that steps by `used_mm`."""
        error = np.linalg.solve(self.step_mm, used_mm) - np.eye(2)
        percent = [round(100 * float(error[k, k]), 3) if self.is_tested[k] else None for k in range(2)]
        off_voxels = np.linalg.norm(error, axis=0) * cell * self.is_tested
        parts = []
        for k, name in enumerate("xy"):
            if self.is_tested[k]:
                askew = np.degrees(abs(error[1 - k, k]))
                parts.append(
                    f"the {name} step is {abs(error[k, k]) * 100:.2f} % too {'long' if error[k, k] > 0 else 'short'}"
                )
                parts[-1] += f", {askew:.2f}° askew" if askew >= 0.05 else ""
                if error[k, k] < -1:
                    parts[-1] = f"the {name} step has the wrong sign"
        advice = step_advice(self.step_mm) if all(self.is_tested) else None
        return ClosureFinding(
            percent,
            round(float(off_voxels.max()), 4),
            self.frames,
            advice,
            f"wrong spacing: {' and '.join(parts)} (up to {off_voxels.max():.2f} voxels across the cell); "
            f"use {step_advice(self.step_mm)}",
        )


def closure_test(matcher: Matcher) -> Closure:
    """Refine the matcher's steps, which must be right to a few voxels per cell, in at most 26 frames."""
    reader, first_frame = matcher.reader, matcher.reader.frames
    cell, step_mm = reader.rectification.cell, matcher.geometry.step_mm.copy()
    reference = matcher.take(measure_noise=False)
    is_tested = [False, False]
    for axis, unit in enumerate(np.eye(2, dtype=int)):
        wanted = max(2, round(_BASELINE_VOXELS / cell[axis]))
        furthest, sign = max((matcher.room_cells(reference, sign * unit, wanted), sign) for sign in (-1, 1))
        # One cell first: over many, the error of the first estimate could reach the next spot.
        for cells in sorted({min(1, furthest), furthest} - {0}):
            voxels = sign * cells * cell[axis]
            match = matcher.seek(
                reference, reference.position_mm + voxels * step_mm[:, axis], tuple(sign * cells * unit)
            )
            if not match.is_close or match.mismatch > _LARGEST_MISMATCH or not np.isfinite(match.doubt_voxels):
                break
            step_mm[:, axis] = (match.position_mm - reference.position_mm) / voxels
            is_tested[axis] = match.doubt_voxels / cells < _LARGEST_DOUBT_VOXELS
    return Closure(step_mm, (is_tested[0], is_tested[1]), reader.frames - first_frame)
