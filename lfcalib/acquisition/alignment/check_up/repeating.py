"""Whether the pattern repeats: from lenslet to lenslet, which tells the lens types, and from cell to cell."""

import math
from dataclasses import replace

import numpy as np

from lfcalib.acquisition.alignment.check_up.outcome import Outcome
from lfcalib.acquisition.alignment.closure_test import closure_test
from lfcalib.acquisition.alignment.first_steps import PatternLost, first_geometry
from lfcalib.acquisition.alignment.other_cells import OtherCells, scattered_voxels
from lfcalib.acquisition.alignment.reference_pattern import Matcher
from lfcalib.acquisition.alignment.source_search import SourceNotSeen, SourceSearch
from lfcalib.acquisition.alignment.window_reader import WindowReader
from lfcalib.geometry.rectification import Rectification
from lfcalib.geometry.steps import DepthGeometry
from lfcalib.quality.proof import Misses, Trial, judge_trials, measure_misses

_VOXELS, _CELLS_PER_VOXEL = 3, 3
_NEAR_LENSLETS = 5
# Relative L2 between lenslets, beyond that between cells. Above the one, the types differ; below the other, not.
_UNLIKE_SHARE, _ALIKE_SHARE = 0.025, 0.012
# How well a few frames give the energy of their noise, and of their resampling.
_NOISE_DOUBT_SHARE, _RESAMPLING_DOUBT_SHARE = 0.15, 0.5
_MOST_DOUBT_SHARE = 0.06


def check_lens_types(reader: WindowReader, start_mm: np.ndarray, exposure_s: float | None) -> Outcome:
    """Gives the reader the cell that the lens types ask for."""
    recipe, grid, as_given = reader.rig.recipe, reader.imaging.grid, reader.imaging
    if not reader.rectification.resampled or grid is None:
        return Outcome("passed", "the cell is given by hand, and left to the proof")
    if grid.layout == "rectangular":
        return Outcome("passed", "a rectangular array has one")
    reader.imaging = replace(as_given, rectification=Rectification.from_grid(grid, 3))
    unlike, doubt, picture = _unlikeness_at_end_depths(reader, start_mm, exposure_s)
    given, percent = recipe.cell.lens_types, 100 * math.sqrt(max(unlike, 0))
    are_three, is_one = unlike - doubt > _UNLIKE_SHARE**2, unlike + doubt < _ALIKE_SHARE**2
    # The cell of three holds for one type too, so it is the one to take in doubt.
    types = given or (1 if unlike < _UNLIKE_SHARE**2 and doubt < _MOST_DOUBT_SHARE**2 else 3)
    reader.imaging = replace(as_given, rectification=Rectification.from_grid(grid, types))
    if (given == 1 and are_three) or (given == 3 and is_one):
        seen = f"differ by {percent:.0f} %, and repeat with every third" if are_three else "are all alike"
        return Outcome(
            "failed",
            f"cell.lens_types is {given}, but the patterns behind neighbouring lenslets {seen}. Set it to "
            f"{4 - types}, or leave it out.",
            picture,
        )
    if not math.isfinite(doubt):
        return Outcome("passed", f"{types}; the frames cannot tell, so it is left to the proof")
    return Outcome("passed", f"{types}; neighbouring lenslets differ by {percent:.1f} %")


def check_short_proof(cells: OtherCells) -> Outcome:
    """The proof with single frames in place of H, so that a bad rig costs a minute and not a night."""
    reader, recipe, first_frame = cells.reader, cells.reader.rig.recipe, cells.reader.frames
    (trials,), voxels = _trials(cells, [cells.whole_cells()], _CELLS_PER_VOXEL, recipe.exposure.average)
    if not trials:
        return Outcome("skipped", "the pattern is clipped, or no other cell is within reach")
    if judge_trials(trials, recipe, 0)[0].problem:
        trials = _with_slopes(cells, trials, voxels)
    proof, worst = judge_trials(trials, recipe, reader.frames - first_frame)
    if proof.problem:
        text = f'The rig fails the proof: {proof.problem}. checks.proof = "warn" scans anyway.'
        return Outcome("failed", text, worst.looks.mean(axis=0) - worst.predicted)
    return Outcome("passed", f"frames from other cells differ by {proof.text}")


def _trials(
    cells: OtherCells, shift_sets: list[np.ndarray], each: int, count: int = 1
) -> tuple[list[list[Trial]], list[np.ndarray]]:
    """For each set of shifts: pairs in the cell against windows elsewhere. Also the first set's voxels."""
    trials: list[list[Trial]] = [[] for _ in shift_sets]
    voxels = []
    for voxel in scattered_voxels(cells.reader.rectification.cell, _VOXELS):
        pair = cells.pair(voxel)
        for found, shifts in zip(trials, shift_sets, strict=True):
            for _ in range(0 if pair.is_saturated else each):
                if (shift := cells.choose(voxel, shifts)) is not None:
                    resampling = cells.resampling(pair.aliased_shares, shift)
                    elsewhere = cells.look(voxel + shift, count=count).values
                    found.append(
                        Trial(pair.looks, elsewhere, -shift, resampling, pair.noise_share, predicted_from_frames=count)
                    )
                    voxels += [voxel] * (found is trials[0])
    return trials, voxels


def _with_slopes(cells: OtherCells, trials: list[Trial], voxels: list[np.ndarray]) -> list[Trial]:
    """Four more frames per voxel show whether the misses are shifts."""
    slopes = {
        key: np.array(
            [cells.look(np.array(key), half).values - cells.look(np.array(key), -half).values for half in np.eye(2) / 2]
        )
        for key in dict.fromkeys(map(tuple, voxels))
    }
    return [replace(trial, slopes=slopes[tuple(voxel)]) for trial, voxel in zip(trials, voxels, strict=True)]


def _unlikeness_at_end_depths(
    reader: WindowReader, start_mm: np.ndarray, exposure_s: float | None
) -> tuple[float, float, np.ndarray | None]:
    """The energy share by which lenslets differ more than cells do, its doubt, and a picture of it.

    Near the focal plane all types give one pattern, so a first depth that shows no difference is not enough.
    """
    recipe, best = reader.rig.recipe, (0.0, math.inf, None)
    geometry: DepthGeometry | None = None
    for z in dict.fromkeys((0, len(recipe.depths.z_mm) - 1)):
        search = SourceSearch.at_depth(reader, z, exposure_s)
        try:
            seen = search.first_look(start_mm if geometry is None else geometry.origin_mm)
            geometry = first_geometry(search, seen, None if geometry is None else geometry.step_mm, (1, 1))[0]
        except (PatternLost, SourceNotSeen):
            continue
        shape = (2 * math.ceil(search.reach_px) + 1,) * 2
        closure = closure_test(Matcher(reader, geometry, shape, search.exposure_s))
        cells = OtherCells(reader, replace(geometry, step_mm=closure.step_mm), shape, search.exposure_s)
        (others, same), _ = _trials(cells, [_lenslet_shifts(reader, keeping) for keeping in (False, True)], 1)
        if others and same and all(closure.is_tested):
            found = _compared(measure_misses(others, recipe), measure_misses(same, recipe), others)
            best = found if math.isinf(best[1]) or found[0] > best[0] else best  # type: ignore[assignment]
        if best[0] - best[1] > _UNLIKE_SHARE**2:
            break
    return best


def _compared(others: Misses, same: Misses, trials: list[Trial]) -> tuple[float, float, np.ndarray]:
    # A stage's or a source's error is in both, though not equally.
    fault, worst = max(same.excess, 0), trials[others.worst_trial]
    # The resampling is a bound. The cells show how much of it there truly is.
    resampling = others.resampling * float(np.clip((same.total - same.noise) / (same.resampling + 1e-12), 0, 1))
    doubt = _NOISE_DOUBT_SHARE * others.noise + _RESAMPLING_DOUBT_SHARE * resampling + 3 * fault
    return others.total - others.noise - resampling - fault, doubt, worst.looks.mean(axis=0) - worst.predicted


def _lenslet_shifts(reader: WindowReader, keeping_type: bool) -> np.ndarray:
    """In voxels."""
    assert reader.imaging.grid is not None
    lenslets = np.mgrid[-_NEAR_LENSLETS : _NEAR_LENSLETS + 1, -_NEAR_LENSLETS : _NEAR_LENSLETS + 1].reshape(2, -1).T
    shifts_px = reader.imaging.grid.shifts_px(lenslets[lenslets.any(axis=1)], keeping_type=keeping_type)
    return np.linalg.solve(reader.rectification.matrix, shifts_px.T).T
