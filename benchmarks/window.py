"""The window at the R29's size: updates a second, longest freeze, cost to the scan, and opening a large file.

It needs a display. Name a large PSF as the argument to time its opening.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PyQt5.QtCore import QEventLoop, QSettings, Qt, QTimer
from PyQt5.QtWidgets import QApplication
from pyqtgraph.util.garbage_collector import GarbageCollector

import lfcalib
from lfcalib_ui.launch import share_the_interpreter
from lfcalib_ui.main_window import MainWindow
from r29_bench import pace, r29_recipe

_TIMED_VOXELS = 100, 700


def spin_until(condition: Callable[[], object]) -> np.ndarray:
    """The gaps between the ticks of a 5 ms timer, which are the window's freezes."""
    loop, timer, ticks = QEventLoop(), QTimer(), [time.perf_counter()]
    timer.setTimerType(Qt.PreciseTimer)
    timer.timeout.connect(lambda: (ticks.append(time.perf_counter()), condition() and loop.quit()))
    timer.start(5)
    loop.exec_()
    return np.diff(ticks)


class Stopwatch:
    """Paces the devices for a stretch of the scan, and lets the rest go at full speed."""

    def __init__(self) -> None:
        pace.is_scanning, self.marks = False, list[float]()

    def hear(self, event: object) -> None:
        if isinstance(event, lfcalib.VoxelRecorded):
            pace.is_scanning = True
            pace.move_s, pace.frame_s = (0.02, 0.03) if event.done < _TIMED_VOXELS[1] else (0, 0)
            self.marks += [time.perf_counter()] * (event.done in _TIMED_VOXELS)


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
        print(f"longest freeze, from Start to the verdict: {gaps.max() * 1e3:.0f} ms")
        print(f"the scan takes {(last - first) / alone_s:.3f} × its time with no window")
        for path in sys.argv[1:]:
            started = time.perf_counter()
            window.open_path(Path(path))
            spin_until(lambda: window.inspect.browser.shown)
            print(
                f"a slice of a {Path(path).stat().st_size / 1e9:.1f} GB file in {time.perf_counter() - started:.2f} s"
            )
        collector.timer.stop()
        window.shut_down()
    application.quit()


if __name__ == "__main__":
    main()
