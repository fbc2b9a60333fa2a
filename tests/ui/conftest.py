import gc

import pytest

pytest.importorskip("PyQt5.QtWidgets", reason="Qt lacks a system library; see docs/window.md", exc_type=ImportError)

from PyQt5.QtCore import QPointF, QSettings, Qt
from PyQt5.QtWidgets import QFileDialog, QMessageBox

from lfcalib_ui.main_window import MainWindow


class User:
    """Works the window by clicks and keys. The system's own dialogs get their answers from `files` and `agrees`."""

    def __init__(self, qtbot, folder):
        self.qtbot, self._folder = qtbot, folder
        self.files, self.agrees, self.questions = [], True, []
        self.launch()

    def launch(self):
        self.window = MainWindow(QSettings(str(self._folder / "settings.ini"), QSettings.IniFormat))
        with self.qtbot.waitActive(self.window):
            self.window.show()
            self.window.activateWindow()
        return self.window

    @property
    def message(self):
        return self.window.workspace.banner.text.text()

    def wait(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=90_000)

    def wait_for_rest(self):
        workspace = self.window.workspace
        self.wait(
            lambda: not any(lane.current for lane in (workspace.rig_lane, workspace.file_lane, workspace.view_lane))
        )
        self.qtbot.wait(120)

    def click(self, widget, *files, wait=True):
        assert widget.isEnabled() and widget.isVisible()
        self.files += map(str, files)
        left_end = widget.rect().center()
        left_end.setX(8)
        self.qtbot.mouseClick(widget, Qt.LeftButton, pos=left_end)
        if wait:
            self.wait_for_rest()

    def choose(self, words, banner=None, wait=True):
        banner = banner or self.window.workspace.banner
        self.wait(lambda: any(words in button.text() for button in banner.buttons))
        self.click(next(button for button in banner.buttons if words in button.text()), wait=wait)

    def press(self, key, modifier=Qt.NoModifier):
        self.qtbot.keyClick(self.window, key, modifier)

    def go_to(self, number):
        self.press(str(number), Qt.ControlModifier)

    def type(self, widget, text):
        widget.selectAll()
        self.qtbot.keyClick(widget, Qt.Key_Delete)
        self.qtbot.keyClicks(widget, text)

    def pixel(self, panel, row, column):
        return panel.canvas.viewport(), panel.canvas.mapFromScene(panel.box.mapViewToScene(QPointF(column, row)))

    def click_pixel(self, panel, row, column):
        viewport, point = self.pixel(panel, row, column)
        self.qtbot.mouseClick(viewport, Qt.LeftButton, pos=point)

    def open_recipe(self, path):
        self.go_to(2)
        self.click(self.window.plan.open, path)


@pytest.fixture
def user(qtbot, tmp_path, monkeypatch):
    def question(parent, title, text, *buttons):
        person.questions.append(text)
        return QMessageBox.Yes if person.agrees else QMessageBox.No

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(QMessageBox, "question", question)
    for dialog in ("getOpenFileName", "getSaveFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *arguments: (person.files.pop(0), ""))
    # As in `lfcalib gui`: Qt objects must not be collected on the engine's threads.
    gc.disable()
    person = User(qtbot, tmp_path)
    yield person
    message = person.message
    person.window.shut_down()
    person.window.close()
    person.window = None
    gc.collect()
    gc.enable()
    assert "fault in lfcalib" not in message
