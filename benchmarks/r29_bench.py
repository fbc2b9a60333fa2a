"""A rig of the R29's size whose frames cost nothing to make, so that only the engine is timed."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from threading import Event

import numpy as np

from lfcalib import Region
from lfcalib.recipe.reading import load_recipe
from lfcalib.recipe.writing import to_toml
from lfcalib_drivers.simulated.camera import SimulatedCamera
from lfcalib_drivers.simulated.stage import SimulatedStage


@dataclass
class Pace:
    """Until the scan begins, the devices are instant and render for real. `busy_s` adds up their own time."""

    move_s: float = 0.0
    frame_s: float = 0.0
    is_scanning: bool = False
    busy_s: float = 0.0

    @contextmanager
    def taking(self, seconds: float) -> Iterator[None]:
        started = time.perf_counter()
        yield
        if self.is_scanning and seconds:
            time.sleep(max(0, started + seconds - time.perf_counter()))
            self.busy_s += time.perf_counter() - started


pace = Pace()


class PacedStage(SimulatedStage):
    def move_to(self, position_mm: tuple[float, float, float], cancel: Event) -> tuple[float, float, float]:
        with pace.taking(pace.move_s):
            return super().move_to(position_mm, cancel)


class ReadyCamera(SimulatedCamera):
    """A frame is rendered once per position and region. A first run makes them all; later runs only fetch them."""

    _place, _repeats = b"", 0

    def grab(self, cancel: Event) -> np.ndarray:
        if not pace.is_scanning:
            return super().grab(cancel)
        with pace.taking(pace.frame_s):
            place = self._stage.true_position_mm().round(4).tobytes()
            # The same frame twice running would be refused as stale.
            self._place, self._repeats = place, self._repeats + 1 if place == self._place else 0
            frames, key = _frames(self._region), (place, self._repeats)
            if key not in frames:
                frames[key] = super().grab(cancel)
            return frames[key]


@cache
def _frames(region: Region) -> dict[tuple[bytes, int], np.ndarray]:
    return {}


def r29_recipe(folder: Path, depths: int) -> Path:
    recipe = load_recipe("r29-sim").recipe
    changes = {
        "depths": recipe.depths.model_copy(update={"z_mm": recipe.depths.z_mm[:depths]}),
        "field": recipe.field.model_copy(update={"zones": 1}),
        "stage": recipe.stage.model_copy(update={"driver": "r29_bench:PacedStage"}),
        "camera": recipe.camera.model_copy(update={"driver": "r29_bench:ReadyCamera"}),
    }
    (folder / "r29.toml").write_text(to_toml(recipe.model_copy(update=changes)), encoding="utf-8")
    return folder / "r29.toml"
