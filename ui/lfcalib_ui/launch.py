"""`lfcalib gui`."""

import gc
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

from lfcalib import InputError, load
from lfcalib.files.access import require_writable
from lfcalib.files.loading import is_psf_name
from lfcalib.recipe.reading import load_recipe

_INSTEAD = "`lfcalib run` calibrates without a window, and `lfcalib check --report` draws the pictures."
_LIBRARIES = "libgl1 libqt5gui5"


def launch(target: str | None, output: Path | None, start: bool, overwrite: bool) -> int:
    psf = load(target) if target and is_psf_name(Path(target)) else None
    loaded = load_recipe(target) if target and psf is None else None
    if start and loaded is None and not (psf and psf.has_work_left):
        raise InputError("--start needs a recipe to run, or an unfinished calibration to resume.")
    if start and loaded is not None and output is not None:
        require_writable(output, overwrite)
    _require_display()

    from PyQt5.QtCore import QSettings, Qt, QTimer
    from PyQt5.QtWidgets import QApplication
    from pyqtgraph.util.garbage_collector import GarbageCollector

    from lfcalib_ui.main_window import MainWindow

    if QApplication.instance() is None:
        find_qt_plugins()
        QApplication.setAttribute(Qt.AA_EnableHighDpiScaling)
        QApplication.setAttribute(Qt.AA_UseHighDpiPixmaps)
        QApplication.setHighDpiScaleFactorRoundingPolicy(Qt.HighDpiScaleFactorRoundingPolicy.PassThrough)
    application = QApplication.instance() or QApplication(["lfcalib"])
    warnings.simplefilter("always", UserWarning)
    window = MainWindow(QSettings("lfcalib", "lfcalib"))
    window.acquire.output.setText(str(output.absolute()) if output else "")
    if psf is not None:
        window.inspect.show_psf(psf)
        window.go_to(window.inspect)
    if loaded is not None:
        window.workspace.draft.open(loaded)
    window.show()
    if start:
        QTimer.singleShot(
            0, lambda: window.acquire.resume_run(psf.path) if psf else window.acquire.start_run(overwrite)
        )
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: application.exit(130))
    share_the_interpreter()
    # Qt objects must die on this thread, so the collector may run on no other.
    collector = GarbageCollector(interval=1.0)
    try:
        return application.exec_()
    finally:
        window.shut_down()
        collector.timer.stop()
        gc.enable()


def find_qt_plugins() -> None:
    """PyQt5 tells Qt their folder in the Windows code page, which loses other letters. Qt would then abort."""
    import PyQt5
    from PyQt5.QtCore import QCoreApplication

    if (folder := Path(PyQt5.__file__).with_name("Qt5") / "plugins").is_dir():
        QCoreApplication.addLibraryPath(str(folder))


def share_the_interpreter() -> None:
    """Keep the window's and the engine's waits for each other short."""
    sys.setswitchinterval(0.001)
    # A full collection would otherwise walk through all that the libraries have imported.
    gc.collect()
    gc.freeze()


def _require_display() -> None:
    if sys.platform in ("win32", "darwin"):
        return
    if not any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")):
        raise InputError(f"There is no display, so the window cannot open. {_INSTEAD}")
    # Qt aborts the whole process if it cannot reach the display, so another process tries first.
    trial = "import os; from PyQt5.QtWidgets import QApplication; a = QApplication([]); os._exit(0)"
    result = subprocess.run(
        [sys.executable, "-c", trial], capture_output=True, text=True, errors="replace", check=False
    )
    if result.returncode:
        lines = result.stderr.strip().splitlines() or ["Qt gave no reason"]
        raise InputError(
            f"The window cannot open: there is no working display ({lines[-1 if 'Traceback' in lines[0] else 0]}). "
            f"If there is one, Qt may lack a system library; on Debian or Ubuntu: apt install {_LIBRARIES}. {_INSTEAD}"
        )
