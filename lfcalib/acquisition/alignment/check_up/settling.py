"""How long the pattern goes on changing after the stage reports that it has arrived."""

import time

import numpy as np

from lfcalib.acquisition.alignment.check_up.frames_at_rest import AtRest
from lfcalib.acquisition.alignment.check_up.moving_pattern import MovingPattern
from lfcalib.acquisition.alignment.check_up.outcome import Outcome
from lfcalib.acquisition.rig.move_and_expose import Stop

# Relative L2 between two frames, noise aside: at rest, and the most that a rig which never rests may have.
_AT_REST_SHARE, _MOST_TREMOR_SHARE = 0.01, 0.04
_LONGEST_WAIT_S = 5.0
# The frames are unevenly spaced, so that they cannot all meet a swing at the same phase.
_SHORTEST_INTERVAL_S, _INTERVAL_SHARE = 0.013, 0.23
# Rest must last through this many frames and this time, and this share of the time that it took to come.
_RESTING_FRAMES, _RESTING_S, _RESTING_SHARE = 3, 0.05, 0.4
# A slow camera gives the time only roughly, and every 0.1 s costs an R29's scan 96 minutes.
_BISECTIONS, _FINE_ENOUGH_S = 3, 0.03
# Other depths are more sensitive than the one that is tested.
_MARGIN_FACTOR = 1.5


def check_settling(moving: MovingPattern, rest: AtRest) -> Outcome:
    rig, needed_s = moving.reader.rig, 0.0
    given_s = rig.recipe.motion.settle_s
    for away in moving.away:
        times_s, frames = _frames_until_rest(moving, rest, away)
        tremor = float(np.median([rest.change_of_shape(frame, frames[-1]) for frame in frames[-_RESTING_FRAMES:-1]]))
        if tremor > _MOST_TREMOR_SHARE:
            return Outcome(
                "failed",
                f"The pattern does not come to rest: {times_s[-1]:.0f} s after a move it still changes by {tremor:.0%} "
                "from frame to frame. Look for vibration, a servo that hunts, draughts or changing stray light.",
                frames[-1] - frames[-2],
            )
        limit = max(_AT_REST_SHARE, 2 * tremor)
        if first := _first_at_rest(rest, frames, limit):
            needed_s = max(
                needed_s, _bisected_s(moving, rest, away, times_s[first - 1], times_s[first], frames[-1], limit)
            )
    rig.settle_s = max(round(_MARGIN_FACTOR * needed_s, 3), given_s or 0.0)
    if not needed_s:
        return Outcome("passed", f"the first frame after a move is at rest; the run waits {rig.settle_s:g} s")
    instead = f", not motion.settle_s = {given_s:g}" if given_s is not None and given_s < rig.settle_s else ""
    return Outcome(
        "cured", f"the stage rings for {needed_s:.2g} s after a move; the run waits {rig.settle_s:g} s{instead}"
    )


def _frames_until_rest(moving: MovingPattern, rest: AtRest, away: Stop) -> tuple[list[float], list[np.ndarray]]:
    rig = moving.reader.rig
    rig.settle_s = 0.0
    rig.go(away)
    times_s, frames = [0.0], [moving.frame(moving.home)]
    while times_s[-1] < _LONGEST_WAIT_S:
        due_s = times_s[-1] + max(_SHORTEST_INTERVAL_S, _INTERVAL_SHARE * times_s[-1])
        rig.calls.sleep(rig.arrived_at_s + due_s - time.monotonic())
        rig.note_change()
        times_s.append(time.monotonic() - rig.arrived_at_s)
        frames.append(moving.frame(moving.home))
        first = _first_at_rest(rest, frames, _AT_REST_SHARE)
        has_lasted = times_s[-1] - times_s[first] >= max(_RESTING_S, _RESTING_SHARE * times_s[first])
        if has_lasted and len(frames) - first >= _RESTING_FRAMES:
            break
    return times_s, frames


def _first_at_rest(rest: AtRest, frames: list[np.ndarray], limit: float) -> int:
    return next((k + 1 for k in reversed(range(len(frames))) if rest.change_of_shape(frames[k], frames[-1]) > limit), 0)


def _bisected_s(
    moving: MovingPattern, rest: AtRest, away: Stop, early_s: float, late_s: float, at_rest: np.ndarray, limit: float
) -> float:
    rig = moving.reader.rig

    def is_at_rest(after_s: float) -> bool:
        rig.settle_s = after_s
        rig.go(away)
        return rest.change_of_shape(moving.frame(moving.home), at_rest) <= limit

    for _ in range(_BISECTIONS):
        if late_s - early_s < max(_FINE_ENOUGH_S, _INTERVAL_SHARE * late_s):
            break
        middle_s = (early_s + late_s) / 2
        # Twice, as one frame may catch a swing at its middle.
        is_enough = is_at_rest(middle_s) and is_at_rest(middle_s + _SHORTEST_INTERVAL_S)
        early_s, late_s = (early_s, middle_s) if is_enough else (middle_s, late_s)
    return late_s
