"""Trying a rig before a night is committed to it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from lfcalib.acquisition.rig.move_and_expose import Rig
from lfcalib.acquisition.session import Session
from lfcalib.errors import InputError
from lfcalib.recipe.reading import LoadedRecipe
from lfcalib.recipe.schema import at_depth

TEST_MOVE_MM = 0.1


def try_rig(loaded: LoadedRecipe, may_move: Callable[[], bool]) -> dict[str, Any]:
    """Identities, one frame, the camera's features, and a small move on each axis if the user agrees."""
    with Session(None, None).devices(loaded) as rig:
        stage, camera, started = rig.stage_info, rig.camera_info, time.monotonic()
        shot = rig.shoot(None, at_depth(loaded.recipe.exposure.time_s, 0) or 0.01, rig.whole_sensor)
        found: dict[str, Any] = {
            "stage": {
                "identity": stage.identity,
                "position_mm": rig.position_mm().tolist(),
                "limits_mm": [[limit if np.isfinite(limit) else None for limit in span] for span in rig.travel],
                "resolution_mm": list(stage.resolution_mm),
                "warnings": " ".join(stage.warnings) or "none",
            },
            "camera": {
                "identity": camera.identity,
                "details": camera.details,
                "saturation_counts": camera.saturation_counts,
            },
            "frame": {
                "size_px": list(shot.frame.shape),
                "exposure_s": shot.exposure_s,
                "took_s": round(time.monotonic() - started, 3),
                "lowest_mean_highest": [round(float(measure(shot.frame)), 1) for measure in (np.min, np.mean, np.max)],
            },
        }
        found["moves"] = (
            {name: _move_and_back(rig, axis) for axis, name in enumerate("xyz")} if may_move() else "not made"
        )
        found["camera_features"] = rig.call("camera", getattr(rig.camera, "features", dict))
    return found


def _move_and_back(rig: Rig, axis: int) -> dict[str, float]:
    start, (low, high) = rig.position_mm(), rig.travel[axis]
    distance_mm = TEST_MOVE_MM if start[axis] + TEST_MOVE_MM <= high else -TEST_MOVE_MM
    if start[axis] + distance_mm < low:
        raise InputError(
            f"The stage has no room for a test move along {'xyz'[axis]}: its limits are {low:g} to {high:g} mm."
        )
    started = time.monotonic()
    moved_mm = rig.jog(start + distance_mm * np.eye(3)[axis])[axis] - start[axis]
    took_s = time.monotonic() - started
    results = {"asked_mm": distance_mm, "moved_mm": moved_mm, "left_over_mm": rig.jog(start)[axis] - start[axis]}
    return {key: round(float(value), 6) for key, value in results.items()} | {"took_s": round(took_s, 3)}
