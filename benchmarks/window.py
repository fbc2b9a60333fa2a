"""The window at the R29's size: updates a second, longest freeze, cost to the scan, and opening a large file.

The freeze is measured on Set up, with live frames of 29 megapixels, during a run, during a run with a model, and
while a frame is previewed and reconstructed. It needs a display. Name a large PSF as the argument to time its opening.
"""

import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PyQt5.QtCore import QEventLoop, QSettings, Qt, QTimer
from PyQt5.QtWidgets import QApplication
from pyqtgraph.util.garbage_collector import GarbageCollector

import lfcalib
from lfcalib.recipe.reading import load_recipe
from lfcalib_ui.launch import share_the_interpreter
from lfcalib_ui.main_window import MainWindow
from r29_bench import pace, r29_recipe

_TIMED_VOXELS = 100, 700


def spin_until(condition: Callable[[], object]) -> np.ndarray:
    """Return the gaps between the ticks of a 5 ms timer, (ticks, 2): by the clock, and in the window's own work."""

    def now_s() -> tuple[float, float]:
        return time.perf_counter(), time.thread_time()

    loop, timer, ticks = QEventLoop(), QTimer(), [now_s()]
    timer.setTimerType(Qt.PreciseTimer)
    timer.timeout.connect(lambda: (ticks.append(now_s()), condition() and loop.quit()))
    timer.start(5)
    loop.exec_()
    return np.diff(ticks, axis=0)


def freeze_text(gaps_s: np.ndarray) -> str:
    """Describe the longest gap. Other programs lengthen it, but hardly change the window's processor time."""
    clock_ms, work_ms = 1e3 * gaps_s.max(axis=0)
    return f"{clock_ms:.0f} ms (the window's own longest work is {work_ms:.0f} ms)"


def align_by_hand(window: MainWindow) -> np.ndarray:
    """Connect, find the source, centre it and zoom out again, with a live frame after each. Return the gaps."""
    page, gaps_s = window.setup, []
    for control in (page.connection, page.find, page.centre, page.view.zoom):
        before = page.view.look
        QTimer.singleShot(0, control.click)
        gaps_s.append(spin_until(lambda before=before: page.view.look is not before and page.find.isEnabled()))
    page.connection.click()
    spin_until(lambda: window.workspace.rig_lane.is_idle)
    return np.concatenate(gaps_s)


class Stopwatch:
    """Paces the devices for a stretch of the scan, and lets the rest go at full speed."""

    def __init__(self) -> None:
        pace.is_scanning, self.marks = False, list[float]()

    def hear(self, event: object) -> None:
        if isinstance(event, lfcalib.VoxelRecorded):
            pace.is_scanning = True
            pace.move_s, pace.frame_s = (0.02, 0.03) if event.done < _TIMED_VOXELS[1] else (0, 0)
            self.marks += [time.perf_counter()] * (event.done in _TIMED_VOXELS)


def fit_and_reconstruct(window: MainWindow, folder: Path) -> None:
    """Time the work that computes on other threads, where a call that keeps the interpreter's lock would show."""
    page = window.reconstruct
    window.workspace.draft.open(load_recipe("demo-field"))
    window.workspace.draft.put({"model.optics": "camera-100mm"})
    window.acquire.output.setText(str(folder / "model.h5"))
    window.acquire.start_run()
    print(f"longest freeze in a run with a model: {freeze_text(spin_until(lambda: window.acquire.task is None))}")
    assert window.acquire.verdict is not None, window.workspace.banner.text.text()
    subprocess.run(
        [Path(sysconfig.get_path("scripts"), "lfcalib-scene"), "demo-field", "--wide", "-o", folder / "beads.tif"],
        check=True,
        capture_output=True,
    )
    page.use_psf(folder / "model.h5")
    page.inputs.fill({"Frames": str(folder / "beads.tif")})
    page.switches["metric"].setChecked(True)
    window.workspace.choose_to_save = lambda *_: folder / "volume.tif"
    QTimer.singleShot(0, lambda: window.go_to(page))
    gaps_s = spin_until(lambda: page.frames.focus.look)
    QTimer.singleShot(0, page.start.click)
    gaps_s = np.concatenate([gaps_s, spin_until(lambda: page.view.seen)])
    print(f"longest freeze from a frame to its volume: {freeze_text(gaps_s)}")


def main() -> None:
    application = QApplication([])
    with tempfile.TemporaryDirectory() as name:
        folder, alone = Path(name), Stopwatch()
        recipe = r29_recipe(folder, depths=1)
        lfcalib.calibrate(recipe, folder / "alone.h5", listener=alone.hear)
        window, watched, draws = MainWindow(QSettings(str(folder / "ini"), QSettings.IniFormat)), Stopwatch(), []
        window.show()
        share_the_interpreter()
        collector = GarbageCollector(interval=1.0)
        window.plan.open_recipe(recipe)
        print(f"longest freeze on Set up: {freeze_text(align_by_hand(window))}")
        window.acquire.output.setText(str(folder / "watched.h5"))
        window.acquire.views.slice.image.sigImageChanged.connect(lambda: draws.append(time.perf_counter()))
        at_rig = window.workspace.at_rig
        window.workspace.at_rig = lambda title, work, hear=None, **more: at_rig(
            title, work, hear and (lambda event: (hear(event), watched.hear(event))), **more
        )
        window.acquire.start_run()
        gaps = spin_until(lambda: window.acquire.task is None)
        assert window.acquire.verdict is not None, window.workspace.banner.text.text()
        (first, last), alone_s = watched.marks, alone.marks[1] - alone.marks[0]
        print(f"{sum(first < at < last for at in draws) / (last - first):.1f} updates a second")
        print(f"longest freeze, from Start to the verdict: {freeze_text(gaps)}")
        print(f"the scan takes {(last - first) / alone_s:.3f} × its time with no window")
        for path in sys.argv[1:]:
            started = time.perf_counter()
            window.open_path(Path(path))
            spin_until(lambda: window.inspect.browser.shown)
            print(
                f"a slice of a {Path(path).stat().st_size / 1e9:.1f} GB file in {time.perf_counter() - started:.2f} s"
            )
        fit_and_reconstruct(window, folder)
        collector.timer.stop()
        window.shut_down()
    application.quit()


if __name__ == "__main__":
    main()
