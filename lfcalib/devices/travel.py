"""Where the stage may go."""

from typing import Any

import numpy as np

from lfcalib.devices.protocols import UNLIMITED, Limits
from lfcalib.errors import InputError
from lfcalib.recipe.schema import Recipe


def allowed_travel(recipe: Recipe, stage_limits_mm: Limits) -> Limits:
    pairs = zip(stage_limits_mm, recipe.motion.limits_mm or UNLIMITED, strict=True)
    return tuple((max(own[0], given[0]), min(own[1], given[1])) for own, given in pairs)


def require_within(positions_mm: Any, travel: Limits, what: str) -> None:
    for axis, values, (low, high) in zip("xyz", np.reshape(positions_mm, (-1, 3)).T, travel, strict=True):
        for value in values[(values < low) | (values > high)]:
            limit = low if value < low else high
            raise InputError(f"{axis} = {value:.6g} mm is past the stage's limit of {limit:.6g} mm ({what}).")
