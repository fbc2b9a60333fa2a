"""Ending every move from the same side, with as few extra moves as that needs."""

import numpy as np

from lfcalib.devices.protocols import Limits


class Approach:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """After anything that moved the stage behind this class's back."""
        self._sides = np.zeros(3)  # the direction in which each axis's play is taken up; 0 if unknown
        self._furthest_mm = np.full(3, np.nan)

    def waypoints(
        self, target_mm: np.ndarray, sides: tuple[int, int], run_up_mm: float, slack_mm: float, travel: Limits
    ) -> list[np.ndarray]:
        """A step back of less than `slack_mm` is not worth a run-up: at worst the carriage stays where it is."""
        wanted = np.append(sides, 1)
        advance = wanted * (target_mm - self._furthest_mm)
        is_taken_up = np.where(self._sides == wanted, advance >= -slack_mm, advance >= run_up_mm + slack_mm)
        self._furthest_mm = np.where(is_taken_up & (advance < 0), self._furthest_mm, target_mm)
        self._sides = wanted
        if is_taken_up.all() or run_up_mm == 0:
            return [target_mm]
        # The plan leaves room for the scan's run-ups. A depth or a probe at the very limit gets a shorter one.
        return [np.clip(target_mm - run_up_mm * wanted * ~is_taken_up, *np.transpose(travel)), target_mm]
