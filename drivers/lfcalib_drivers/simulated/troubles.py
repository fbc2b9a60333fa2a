"""A lab's ordinary troubles with light and sensor, each off until its key is given."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from lfcalib import Region
from lfcalib.recipe.schema import NotNegative, Positive


@dataclass(kw_only=True)
class Troubles:
    # Each is (row, column, sigma in px, peak electrons per s). It stands still, and dims and goes with the source.
    reflections: tuple[tuple[float, float, Positive, NotNegative], ...] = ()
    # Each is (row, column, radius in px, the pixels' response there).
    dust: tuple[tuple[float, float, Positive, NotNegative], ...] = ()
    gamma: Positive = 1.0  # the exponent on the counts above the dark level
    frame_lag: Annotated[int, Field(ge=0, le=20)] = 0  # each frame is handed over this many calls late
    flicker_percent: NotNegative = 0.0  # the source's standard deviation from frame to frame
    room_light_from_frame: int | None = None
    room_light_electrons_per_s: NotNegative = 1e5  # at the middle of a micro image

    def reflected_per_s(self, region: Region) -> np.ndarray | float:
        return sum(
            peak * np.exp(-0.5 * _squared_distances(region, row, column) / sigma**2)
            for row, column, sigma, peak in self.reflections
        )

    def shade_with_dust(self, electrons: np.ndarray, region: Region) -> None:
        for row, column, radius, response in self.dust:
            electrons[_squared_distances(region, row, column) <= radius**2] *= response


def _squared_distances(region: Region, row: float, column: float) -> np.ndarray:
    rows, columns = np.ogrid[region.slices]
    return ((rows - row) ** 2 + (columns - column) ** 2).astype(np.float32)
