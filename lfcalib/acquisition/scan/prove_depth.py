"""A depth's proof: fresh frames from other cells while the rig is there, judged once H is complete."""

from dataclasses import dataclass, replace

import numpy as np

from lfcalib.acquisition.alignment.other_cells import scattered_voxels
from lfcalib.acquisition.events import LiveDepth, ProofSeen
from lfcalib.acquisition.scan.track_drift import VERY_CLOSE_VOXELS, DriftTracker
from lfcalib.files.findings import InterpolationFinding, ProofFinding
from lfcalib.files.psf import INTERPOLATED
from lfcalib.quality.proof import Trial, judge_trials, neighbours, slopes_from_neighbours
from lfcalib.recipe.schema import Recipe

# Two frames each. With the visit to the reference, a proof stays within 40.
_VOXELS = 16
_FEWEST_VOXELS = 6
# Relative L2 from one voxel to the next. In the focal plane, more than this marks a lenslet's edge.
_CHANGE_AT_AN_EDGE = 0.6


@dataclass(frozen=True)
class FreshPair:
    voxel: tuple[int, int]
    shift_voxels: np.ndarray
    looks: np.ndarray  # (2, ns, nt), on H's scale
    resampling_shares: np.ndarray
    noise_share: float
    drift_voxels: np.ndarray  # of the source, since it was last set right


@dataclass(frozen=True)
class FreshFrames:
    pairs: list[FreshPair]
    change_of_shape: float  # of the reference pattern, since the start of the run
    is_in_focal_plane: bool


def take_fresh_frames(tracker: DriftTracker, is_in_focal_plane: bool) -> FreshFrames | None:
    """None if too few other cells are within reach."""
    cells, offset_mm, brightness = tracker.other_cells(), tracker.offset_mm, tracker.brightness
    shifts, pairs = cells.whole_cells(), []
    for voxel in scattered_voxels(cells.reader.rectification.cell, _VOXELS):
        if (shift := cells.choose(voxel, shifts)) is not None:
            pair, (x, y) = cells.pair(voxel + shift), voxel.tolist()
            resampling = cells.resampling(pair.aliased_shares, shift)
            pairs.append(FreshPair((x, y), shift, pair.looks, resampling, pair.noise_share, np.zeros(2)))
    if len(pairs) < _FEWEST_VOXELS:
        return None
    tracker.visit(close_voxels=VERY_CLOSE_VOXELS)
    # The drift that the scan would have corrected is spread evenly over the proof.
    drift_voxels = np.linalg.solve(cells.geometry.step_mm, offset_mm - tracker.offset_mm)
    for k, share in enumerate((np.arange(len(pairs)) + 0.5) / len(pairs)):
        then = np.float32(brightness + share * (tracker.brightness - brightness))
        pairs[k] = replace(pairs[k], looks=pairs[k].looks / then, drift_voxels=share * drift_voxels)
    return FreshFrames(pairs, tracker.change_of_shape, is_in_focal_plane)


def judge_fresh_frames(
    fresh: FreshFrames, live: LiveDepth, lattice: InterpolationFinding | None, recipe: Recipe
) -> tuple[ProofFinding, ProofSeen]:
    trials, pairs = [], _off_the_edges(fresh.pairs, live.windows) if fresh.is_in_focal_plane else fresh.pairs
    for pair in pairs:
        slopes = slopes_from_neighbours(live.windows, pair.voxel)
        is_interpolated = lattice is not None and live.state[pair.voxel] == INTERPOLATED
        trials.append(
            Trial(
                pair.looks,
                live.windows[pair.voxel] + np.tensordot(pair.drift_voxels, slopes, 1),
                pair.shift_voxels,
                pair.resampling_shares,
                pair.noise_share,
                slopes,
                (lattice.error_percent / 100) ** 2 if lattice and is_interpolated else 0.0,
                recipe.exposure.average,
            )
        )
    proof, worst_trial = judge_trials(trials, recipe, 2 * len(trials))
    worst = pairs[trials.index(worst_trial)]
    # A focus that has moved before this depth began is in H and in the fresh frames alike.
    if 100 * fresh.change_of_shape > recipe.checks.proof_margin_percent:
        changed = (
            f"the reference pattern has changed by {fresh.change_of_shape:.1%} since the run began (limit "
            f"{recipe.checks.proof_margin_percent:g} %), and no shift or change of brightness explains that. The "
            "candidates are a focus that drifts, another aperture, and a camera that has warmed up"
        )
        proof = replace(proof, problem=f"{proof.problem}. Also, {changed}" if proof.problem else changed)
    return proof, ProofSeen(live.index, worst.voxel, worst.looks.mean(axis=0), live.windows[worst.voxel].copy())


def _off_the_edges(pairs: list[FreshPair], windows: np.ndarray) -> list[FreshPair]:
    """On an edge, a twentieth of a voxel decides which lenslet is lit. No stage is that good, nor needs to be."""

    def change(pair: FreshPair) -> float:
        window = windows[pair.voxel]
        steepest = max(
            np.linalg.norm(other - window) for other in neighbours(windows, pair.voxel).reshape(4, *window.shape)
        )
        return float(steepest / (np.linalg.norm(window) + 1e-30))

    ranked = sorted(pairs, key=change)
    return ranked[:_FEWEST_VOXELS] + [pair for pair in ranked[_FEWEST_VOXELS:] if change(pair) < _CHANGE_AT_AN_EDGE]
