"""The proof: does a source in another cell give the window that H claims?

What belongs to the sensor or the stage, and not to the optics, does not repeat with the cell. The miss is compared with
what a faultless rig would miss by. No part of that floor is taken from the misses themselves.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lfcalib.files.findings import ProofFinding
from lfcalib.geometry.aliasing import SMOOTHING_PX
from lfcalib.recipe.schema import Recipe

# The floor's energy is itself only an estimate.
_FLOOR_ALLOWANCE = 1.3
# A shift and a gain are three numbers per window, so they can take up only a small part of the floor.
_FLOOR_SHARE_IN_FIT = 0.25
# A step error that the closure test may leave. Over several cells it adds up to more than it does within H.
_LARGEST_STEP_ERROR_SHARE = 0.005
# Of the excess, for a cause to be named.
_TELLING_SHARE = 0.5
_DARK_SHARE_OF_PEAK = 0.02


@dataclass(frozen=True, eq=False)
class Trial:
    """Two fresh windows from one place, and the window that they should equal."""

    looks: np.ndarray  # (2, ns, nt)
    predicted: np.ndarray
    shift_voxels: np.ndarray  # from the one's place to the other's
    resampling_shares: np.ndarray  # squared relative L2: as it is, and smoothed
    noise_share: float  # of the looks' difference: the part that the sensor's noise can explain
    slopes: np.ndarray | None = None  # (2, ns, nt): the pattern's change on the sensor, per voxel
    interpolation_share: float = 0.0
    predicted_from_frames: int = 1

    def smoothed(self) -> "Trial":
        def smooth(windows: np.ndarray) -> np.ndarray:
            return ndimage.gaussian_filter(windows, SMOOTHING_PX, mode="constant", axes=(-2, -1))

        slopes = None if self.slopes is None else smooth(self.slopes)
        shares = self.resampling_shares[1:]
        return replace(
            self, looks=smooth(self.looks), predicted=smooth(self.predicted), slopes=slopes, resampling_shares=shares
        )


@dataclass(frozen=True)
class Misses:
    """Shares of the predictions' energy, summed over the trials."""

    total: float
    noise: float
    resampling: float
    interpolation: float
    # The parts of the total that a gain or a shift explains, or that lie where the pattern is dark.
    gain: float
    position: float
    in_the_dark: float
    gain_scatter: float  # of the brightness, as a share
    shift_scatter_voxels: float
    worst_trial: int

    @property
    def floor(self) -> float:
        return self.noise + self.resampling + self.interpolation

    @property
    def excess(self) -> float:
        return self.total - self.floor


def measure_misses(trials: list[Trial], recipe: Recipe) -> Misses:
    residuals = _without_step_error(
        trials, [(trial.looks.mean(axis=0) - trial.predicted).astype(float) for trial in trials]
    )
    # The dark frame's own noise is a fixed pattern, and another one in each cell.
    dark_frames = math.inf if not recipe.dark.subtract else 1 if recipe.dark.image else recipe.dark.frames
    parts = np.array([_parts(trial, miss, dark_frames) for trial, miss in zip(trials, residuals, strict=True)])
    energies = np.array([_energy(trial.predicted) for trial in trials]) + 1e-30
    total, noise, gain, position, in_the_dark = parts[:, :5].sum(axis=0) / energies.sum()
    gain_scatter, shift_scatter = np.sqrt(np.average(parts[:, 5:] ** 2, axis=0, weights=energies))
    resampling, interpolation = np.average(
        [(trial.resampling_shares[0], trial.interpolation_share) for trial in trials], axis=0, weights=energies
    )
    worst = int(parts[:, 0].argmax())
    return Misses(
        total, noise, resampling, interpolation, gain, position, in_the_dark, gain_scatter, shift_scatter, worst
    )


def judge_trials(trials: list[Trial], recipe: Recipe, frames: int) -> tuple[ProofFinding, Trial]:
    """Also gives the trial that missed most."""
    misses, smoothed = (measure_misses(some, recipe) for some in (trials, [trial.smoothed() for trial in trials]))
    margin = (recipe.checks.proof_margin_percent / 100) ** 2
    # A high floor, from sharp spots or dim light, must not hide what is smooth, or a wrong position or brightness.
    room = min(
        *(_FLOOR_ALLOWANCE * some.floor + margin - some.total for some in (misses, smoothed)),
        _FLOOR_SHARE_IN_FIT * misses.floor + margin - misses.gain - misses.position,
    )
    plain_limit = _FLOOR_ALLOWANCE * misses.floor + margin
    limit = plain_limit if misses.total > plain_limit else max(misses.total + room, 0)
    shares = (misses.total, limit, misses.noise, misses.resampling, misses.interpolation)
    miss, most, noise, resampling, interpolation = (round(100 * math.sqrt(share), 2) for share in shares)
    problem = None
    if room < 0:
        problem = f"frames from other cells differ by {miss:.1f} %, past the limit of {most:.1f} %. {_cause(smoothed)}"
    return ProofFinding(miss, most, noise, resampling, interpolation, frames, problem), trials[misses.worst_trial]


def _cause(misses: Misses) -> str:
    telling = _TELLING_SHARE * max(misses.excess, misses.gain + misses.position)
    if misses.position > telling:
        return (
            f"The stage moves unevenly: the pattern is right, but lies about {misses.shift_scatter_voxels:.2f} voxels "
            "from where the stage reports it. Look for a lead screw's periodic error, play (motion.backlash_mm), "
            "ringing (motion.settle_s) or vibration"
        )
    if misses.gain > telling:
        return (
            f"The pattern is right, but its brightness is off by about {100 * misses.gain_scatter:.1f} %. Look for a "
            "source that flickers or fades, automatic gain in the camera, or something that shades part of the field"
        )
    if misses.in_the_dark > telling:
        return (
            "The difference lies where the pattern is dark. Look for stray light, a dark frame that no longer fits, or "
            "a camera that keeps part of its last frame"
        )
    return (
        "No shift or change of brightness explains that. The candidates are dust or uneven pixels, stray light, a "
        "focus that drifts, more lens types than cell.lens_types says, and optics that change from cell to cell"
    )


def _parts(trial: Trial, miss: np.ndarray, dark_frames: float) -> tuple[float, ...]:
    """Energies: all, noise, gain, position, in the dark. Then the gain's error and the shift's length."""
    pattern, half_change = trial.predicted.astype(float), (trial.looks[1] - trial.looks[0]).astype(float) / 2
    basis, scales = np.linalg.qr(
        np.array([pattern, *([] if trial.slopes is None else trial.slopes)]).reshape(-1, pattern.size).T
    )
    along, unsteady = miss.ravel() @ basis, half_change.ravel() @ basis
    is_dark = ndimage.maximum_filter(pattern, 5) < _DARK_SHARE_OF_PEAK * pattern.max()
    # All that differs between the two looks is the proof's own noise. The prediction is excused only the pixels' part
    # of that: flicker or vibration in H is an error of H.
    pixel_noise = 2 * trial.noise_share * (_energy(half_change) - _energy(unsteady))
    read_variance = 2 * float(np.mean(half_change[is_dark] ** 2)) if is_dark.any() else 0.0
    noise = (
        _energy(half_change)
        + pixel_noise / trial.predicted_from_frames
        + 2 * read_variance * pattern.size / dark_frames
    )
    dark_noise = read_variance * is_dark.sum() * (0.5 + 1 / trial.predicted_from_frames + 2 / dark_frames)
    fitted = np.linalg.lstsq(scales, along, rcond=1e-6)[0]
    gain, position = (_energy(along[part]) - _energy(unsteady[part]) for part in (slice(1), slice(1, None)))
    return (
        _energy(miss),
        noise,
        gain,
        position,
        _energy(miss[is_dark]) - dark_noise,
        fitted[0],
        math.hypot(*fitted[1:]),
    )


def _without_step_error(trials: list[Trial], misses: list[np.ndarray]) -> list[np.ndarray]:
    """Take out a small shift in proportion to the distance between the cells."""
    designs = [
        np.multiply.outer(trial.shift_voxels, trial.slopes).reshape(4, -1)
        for trial in trials
        if trial.slopes is not None
    ]
    if len(designs) < len(trials):
        return misses
    normal = sum(design @ design.T for design in designs)
    moments = sum(design @ miss.ravel() for design, miss in zip(designs, misses, strict=True))
    error = np.linalg.lstsq(normal, moments, rcond=1e-6)[0].clip(-_LARGEST_STEP_ERROR_SHARE, _LARGEST_STEP_ERROR_SHARE)
    return [miss - (error @ design).reshape(miss.shape) for design, miss in zip(designs, misses, strict=True)]


def neighbours(windows: np.ndarray, voxel: tuple[int, int]) -> np.ndarray:
    """(axis, before or after, ns, nt), from a depth's `windows` (nx, ny, ns, nt), on the pixels of `voxel`'s window."""
    return np.array(
        [
            [np.roll(windows[tuple((voxel + sign * unit) % windows.shape[:2])], sign, axis) for sign in (-1, 1)]
            for axis, unit in enumerate(np.eye(2, dtype=int))
        ]
    )


def slopes_from_neighbours(windows: np.ndarray, voxel: tuple[int, int]) -> np.ndarray:
    return np.diff(neighbours(windows, voxel), axis=1)[:, 0] / 2


def _energy(values: np.ndarray) -> float:
    return float(np.square(values, dtype=float).sum())
