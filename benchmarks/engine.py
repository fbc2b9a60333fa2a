"""What the engine adds to the devices' own time at the R29's size, and how soon it heeds a stop."""

import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import lfcalib
from lfcalib.acquisition.events import DepthStarted
from lfcalib.recipe.reading import find_recipe
from r29_bench import pace, r29_recipe


def scan_seconds(recipe: Path, move_s: float = 0.0, frame_s: float = 0.0) -> float:
    """From the first voxel to the verdict: H′ and the checks are included, the set-up is not."""
    pace.move_s, pace.frame_s, pace.is_scanning, pace.busy_s = move_s, frame_s, False, 0.0
    started: list[float] = []

    def hear(event: object) -> None:
        if isinstance(event, DepthStarted) and not started:
            pace.is_scanning = True
            started.append(time.perf_counter())

    verdict = lfcalib.calibrate(recipe, recipe.with_suffix(".h5"), overwrite=True, listener=hear)
    assert verdict.ok, verdict
    return time.perf_counter() - started[0]


def stop_seconds(folder: Path) -> float:
    """During an exposure of an hour."""
    text = find_recipe("demo").read_text("utf-8")
    (folder / "slow.toml").write_text(text.replace("pitch_px", "frame_s = 3600.0\npitch_px"), "utf-8")
    control, asked = lfcalib.Control(), list[float]()
    threading.Timer(1, lambda: (asked.append(time.perf_counter()), control.stop())).start()
    with suppress(lfcalib.Interrupted):
        lfcalib.calibrate(folder / "slow.toml", folder / "slow.h5", control=control)
    return time.perf_counter() - asked[0]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        recipe = r29_recipe(Path(name), depths=3)
        scan_seconds(recipe)
        print(f"instant devices, 3 depths: {scan_seconds(recipe) / (3 * 95 * 55) * 1e3:.2f} ms per voxel", flush=True)
        print(f"a stop takes effect in {stop_seconds(Path(name)):.3f} s", flush=True)
        seconds = scan_seconds(r29_recipe(Path(name), depths=1), 0.02, 0.03)
        print(f"20 ms per move, 30 ms per frame, 1 depth: {seconds / pace.busy_s:.3f} × the devices' time")


if __name__ == "__main__":
    main()
