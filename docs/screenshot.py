"""Make docs/window.png: `demo-wrong-step` near the end of its first depth. It needs a display."""

import os
import tempfile
from contextlib import chdir
from pathlib import Path

from PyQt5.QtCore import QSettings, Qt
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QApplication

from lfcalib_ui.main_window import MainWindow

PICTURE = Path(__file__).absolute().with_name("window.png")
VOXELS = 616


def main() -> None:
    QApplication.setAttribute(Qt.AA_EnableHighDpiScaling)
    application = QApplication([])
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        window = MainWindow(QSettings(os.devnull, QSettings.IniFormat))
        window.resize(1350, 760)
        window.show()
        window.plan.open_recipe("demo-wrong-step")
        window.workspace.draft.put({"camera.frame_s": 0.03})
        window.acquire.start_run()
        while window.acquire.task is not None and window.acquire.progress.value() < VOXELS:
            QTest.qWait(10)
        window.acquire.output.setText("psf.h5")
        window.grab().save(str(PICTURE))
        window.shut_down()
    application.quit()


if __name__ == "__main__":
    main()
