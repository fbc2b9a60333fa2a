import gc

import pytest

pytest.importorskip("PyQt5.QtWidgets", reason="Qt lacks a system library; see docs/window.md", exc_type=ImportError)

from PyQt5.QtCore import QEvent, QPoint, QPointF, QSettings, Qt
from PyQt5.QtGui import QMouseEvent
from PyQt5.QtWidgets import QApplication, QFileDialog, QMessageBox

from lfcalib_ui.main_window import MainWindow
from lfcalib_ui.widgets.banner import Banner
from support import write_recipe


class User:
    """Works the window by clicks and keys. The system's own dialogs get their answers from `files` and `agrees`."""

    def __init__(self, qtbot, folder):
        self.qtbot, self._folder = qtbot, folder
        self.files, self.agrees, self.questions = [], True, []
        self.launch()

    def launch(self):
        self.window = MainWindow(QSettings(str(self._folder / "settings.ini"), QSettings.IniFormat))
        self.window.resize(1280, 690)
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
        self.wait(lambda: not any(lane.current for lane in self.window.workspace.lanes))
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

    def pick(self, button, words, *files):
        """From the button's menu."""
        self.files += map(str, files)
        button.menu().aboutToShow.emit()
        next(action for action in button.menu().actions() if words in action.text()).trigger()
        self.wait_for_rest()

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

    def click_tab(self, tabs, title):
        index = next(k for k in range(tabs.count()) if tabs.tabText(k) == title)
        self.qtbot.mouseClick(tabs.tabBar(), Qt.LeftButton, pos=tabs.tabBar().tabRect(index).center())

    def click_row(self, table, index):
        place = table.tree.visualItemRect(table.tree.topLevelItem(index))
        self.qtbot.mouseClick(table.tree.viewport(), Qt.LeftButton, pos=place.topLeft() + QPoint(10, 5))
        self.qtbot.wait(200)

    def mouse(self, kind, point, at_ms, held=Qt.LeftButton):
        """On whatever lies at that point of the window."""
        widget, place = self.window.childAt(point), self.window.mapToGlobal(point)
        pressed = Qt.NoButton if kind == QEvent.MouseMove else Qt.LeftButton
        event = QMouseEvent(kind, widget.mapFromGlobal(place), place, pressed, held, Qt.NoModifier)
        event.setTimestamp(at_ms)
        QApplication.sendEvent(widget, event)

    def double_click(self, widget, between=lambda: None):
        """The second click lands on what is under the pointer by then."""
        point = widget.mapTo(self.window, widget.rect().center())
        for at_ms in (10**9, 10**9 + 150):
            self.mouse(QEvent.MouseButtonPress, point, at_ms)
            self.mouse(QEvent.MouseButtonRelease, point, at_ms + 50, Qt.NoButton)
            between()

    def start_slowly(self, **changes):
        self.open_recipe(write_recipe(self._folder, camera={"frame_s": 0.004}, **changes))
        self.click(self.window.plan.proceed)
        self.type(self.window.acquire.output, "night.h5")
        self.click(self.window.acquire.start, wait=False)
        self.wait(lambda: self.window.acquire.progress.value() >= 20)
        return self.window.acquire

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
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *arguments: person.files.pop(0))
    # As in `lfcalib gui`: Qt objects must not be collected on the engine's threads.
    gc.disable()
    # A fault is shown in a strip that the next message replaces, so each is noted where its text is shown.
    faults, shown = [], Banner.tell

    def tell(banner, text, *more, **options):
        faults.extend([text] * ("fault in lfcalib" in text))
        shown(banner, text, *more, **options)

    monkeypatch.setattr(Banner, "tell", tell)
    person = User(qtbot, tmp_path)
    yield person
    message = person.message
    person.window.shut_down()
    person.window.close()
    person.window = None
    gc.collect()
    gc.enable()
    assert "fault in lfcalib" not in message and not faults
