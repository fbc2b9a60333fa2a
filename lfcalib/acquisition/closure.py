"""The closure test: after a move of whole cells, the pattern must repeat, shifted by just those cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lfcalib.acquisition.reference import Matcher, Reference
from lfcalib.geometry.steps import step_advice

_BASELINE_VOXELS = 120
_LARGEST_DOUBT_VOXELS = 0.1  # across one cell
_LARGEST_MISMATCH = 0.5
_FIELD_SHARE = 0.8


@dataclass(frozen=True)
class Closure:
    step_mm: np.ndarray  # as measured; the first estimate along an axis that could not be tested
    is_tested: tuple[bool, bool]
    frames: int

    def judge(self, used_mm: np.ndarray, cell: tuple[int, int]) -> dict[str, Any]:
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
        return {
            "step_error_percent": percent,
            "worst_voxels": round(float(off_voxels.max()), 4),
            "frames": self.frames,
            "advice": advice,
            "problem": f"wrong spacing: {' and '.join(parts)} (up to {off_voxels.max():.2f} voxels across the cell); "
            f"use {step_advice(self.step_mm)}",
        }


def closure_test(matcher: Matcher) -> Closure:
    """Refine the matcher's steps, which must be right to a few voxels per cell, in at most 26 frames."""
    observer, first_frame = matcher.observer, matcher.observer.frames
    cell, step_mm = observer.rectification.cell, matcher.geometry.step_mm.copy()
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
    return Closure(step_mm, (is_tested[0], is_tested[1]), observer.frames - first_frame)


def field_check(matcher: Matcher) -> dict[str, float] | None:
    """How well the cell's pattern holds towards the sensor's four corners, at the worst of them."""
    rectification, geometry = matcher.observer.rectification, matcher.geometry
    reference = matcher.take(measure_noise=False)
    noise = matcher.seek(reference, reference.position_mm, tries=1).error
    cells_to_edge = np.array(matcher.observer.imaging.sensor_px) / 2 / rectification.cell
    results = []
    for corner in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
        places = (np.trunc(_FIELD_SHARE * 0.85**k * cells_to_edge * corner).astype(int) for k in range(40))
        reachable = (
            p
            for p in places
            if matcher.observer.can_reach(geometry, reference.voxel + p * rectification.cell, matcher.shape)
        )
        if (cells := next(reachable, np.zeros(2, int))).any():
            results.append(_far_from_axis(matcher, reference, cells))
    if not results:
        return None
    worst = max(results, key=lambda result: result["error_percent"])
    return worst | {
        "shift_voxels": max(result["shift_voxels"] for result in results),
        "noise_percent": round(100 * noise, 2),
    }


def _far_from_axis(matcher: Matcher, reference: Reference, cells: np.ndarray) -> dict[str, float]:
    voxels, step_mm = cells * matcher.observer.rectification.cell, matcher.geometry.step_mm
    expected_mm = reference.position_mm + step_mm @ voxels
    match = matcher.seek(reference, expected_mm, tuple(cells), close_voxels=0.03)
    return {
        "error_percent": round(100 * match.error, 2),
        "distance_px": round(float(np.hypot(*voxels))),
        "shift_voxels": round(float(np.hypot(*np.linalg.solve(step_mm, match.position_mm - expected_mm))), 3),
    }
