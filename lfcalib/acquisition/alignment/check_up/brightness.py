"""Whether the counts can be trusted: steady from frame to frame, and proportional to the light."""

import math
from itertools import pairwise

import numpy as np

from lfcalib.acquisition.alignment.check_up.frames_at_rest import AtRest
from lfcalib.acquisition.alignment.check_up.moving_pattern import MovingPattern
from lfcalib.acquisition.alignment.check_up.outcome import Outcome

# It enters H twice: in the voxel's frame, and in the reference that tracks the source.
_MOST_FLICKER_SHARE = 0.015
# Differences from the shortest exposure are compared, so neither an offset in counts nor one in time matters.
_EXPOSURE_SHARES = 1 / 16, 1 / 4, 1 / 2, 1
_LEAST_EXPOSURE_RANGE = 3
# A gamma of 0.98 gives this, and puts an error of up to 3 % into H.
_MOST_NONLINEARITY_SHARE = 0.02
_SURELY_LINEAR_SHARE, _MOST_ROUNDS = 0.025, 12
# Pixels are grouped by their share of the pattern's peak.
_BAND_EDGES = 0.05, 0.25, 0.6, 1.01
_DOUBT_SIGMAS = 3


def check_flicker(rest: AtRest, averaged_frames: int) -> Outcome:
    percent = 100 * rest.flicker_share
    limit = f" (limit {100 * _MOST_FLICKER_SHARE * math.sqrt(averaged_frames):.1f} %)"
    if rest.flicker_share / math.sqrt(averaged_frames) <= _MOST_FLICKER_SHARE:
        return Outcome("passed", f"the light changes by {percent:.1f} % from frame to frame{limit}")
    # Twice the least, as ten frames give the flicker only roughly.
    enough = math.ceil(2 * (rest.flicker_share / _MOST_FLICKER_SHARE) ** 2)
    return Outcome(
        "failed",
        f"The source flickers: at rest, its light changes by {percent:.1f} % from frame to frame (limit "
        f"{100 * _MOST_FLICKER_SHARE * math.sqrt(averaged_frames):.1f} %). Drive it with a steady current, expose for "
        f"whole periods of the mains, or set exposure.average = {enough}.",
        np.repeat(rest.brightness[None], 2, axis=0),
    )


def check_linearity(moving: MovingPattern, rest: AtRest) -> Outcome:
    times_s, frames = _exposure_series(moving)
    if times_s[-1] < _LEAST_EXPOSURE_RANGE * times_s[0] or times_s[1] == times_s[0]:
        return Outcome("skipped", "the camera's exposure cannot be shortened enough")
    peak = rest.pattern.max()
    bands = [(rest.pattern > low * peak) & (rest.pattern <= high * peak) for low, high in pairwise(_BAND_EDGES)]
    if not (bands := [band for band in bands if band.any()]):
        return Outcome("skipped", "the pattern is clipped")
    due = ((times_s - times_s[0]) / (times_s[-1] - times_s[0]))[1:-1]
    wanted = np.array([rest.pattern[band].sum() for band in bands])
    noise = np.sqrt([rest.variance[band].sum() for band in bands]) / wanted
    doubt_of_one = _DOUBT_SIGMAS * np.hypot(noise[:, None] / due, math.sqrt(2) * rest.flicker_share)
    energies = [np.square(rest.pattern[band]).sum() for band in bands]

    def overall(part: np.ndarray) -> float:
        return float(np.sqrt(np.average(part**2, axis=0, weights=energies)).max())

    # A few small spots hold too few photons to tell at once, so the series is repeated while noise could hide a fault.
    for rounds in range(1, _MOST_ROUNDS + 1):
        if rounds > 1:
            frames += (_exposure_series(moving)[1] - frames) / rounds
        light = np.array([(frames - frames[0])[:, band].sum(axis=1, dtype=float) for band in bands])
        if light[:, -1].sum() < 0.2 * wanted.sum():
            seen = f"a {times_s[-1] / times_s[0]:.0f} times shorter exposure gives nearly the same counts"
            break
        deviation = np.abs(light[:, 1:-1] / np.maximum(light[:, -1:], 1e-30) / due - 1)
        found, doubt = overall(deviation), doubt_of_one / math.sqrt(rounds)
        if overall(np.maximum(deviation - doubt, 0)) > _MOST_NONLINEARITY_SHARE:
            seen = f"the counts are {found:.0%} off proportion to the exposure (limit {_MOST_NONLINEARITY_SHARE:.0%})"
            break
        if overall(deviation + doubt / 2) < _SURELY_LINEAR_SHARE or rounds == _MOST_ROUNDS:
            limit = f"limit {_MOST_NONLINEARITY_SHARE:.0%}, and {overall(doubt):.1%} for noise"
            return Outcome("passed", f"the counts follow the exposure to {found:.1%} ({limit})")
    return Outcome(
        "failed",
        f"The camera is not linear: {seen}. Switch off gamma, look-up tables, HDR and automatic gain in the camera or "
        "its software, or lower exposure.fill.",
        frames[1] * times_s[-1] / times_s[1] - frames[-1],
    )


def _exposure_series(moving: MovingPattern) -> tuple[np.ndarray, np.ndarray]:
    reader = moving.reader
    shots = [reader.rig.shoot(moving.home, share * moving.exposure_s, moving.region) for share in _EXPOSURE_SHARES]
    return np.array([shot.exposure_s for shot in shots]), np.array([reader.clean(shot) for shot in shots])
