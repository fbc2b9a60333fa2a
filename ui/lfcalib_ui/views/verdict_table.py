"""A verdict per depth, in words and numbers."""

from dataclasses import dataclass
from typing import Self

from PyQt5.QtGui import QColor
from PyQt5.QtWidgets import QHeaderView, QPlainTextEdit, QTreeWidget, QTreeWidgetItem, QWidget

from lfcalib.quality.verdict import DepthVerdict
from lfcalib_ui.widgets import theme
from lfcalib_ui.widgets.building import column

_COLOURS = {"✓": theme.GOOD, "✗": theme.BAD}


@dataclass(frozen=True)
class DepthRow:
    title: str
    result: str
    step_text: str = ""
    details: str = ""

    @classmethod
    def judged(cls, verdict: DepthVerdict) -> Self:
        lines = [*verdict.problems, *(f"{name}: {text}" for name, text in verdict.numbers.items())]
        return cls(verdict.title, "✓ passed" if verdict.ok else "✗ FAILED", verdict.step_text, "\n".join(lines))


class VerdictTable(QWidget):
    """Below the table stand the details of the chosen depth, or else of the first that failed."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[DepthRow] = []
        self.tree, self.details = QTreeWidget(), QPlainTextEdit()
        self.tree.setHeaderLabels(["Depth", "Verdict", "Step error"])
        self.tree.setRootIsDecorated(False)
        self.tree.header().setSectionResizeMode(QHeaderView.ResizeToContents)
        self.details.setReadOnly(True)
        for widget in (self.tree, self.details):
            widget.setMinimumHeight(3 * self.fontMetrics().height())
        self.tree.itemSelectionChanged.connect(self._show_details)
        self.setLayout(column((self.tree, 3), (self.details, 2)))

    @property
    def chosen(self) -> int | None:
        return next(map(self.tree.indexOfTopLevelItem, self.tree.selectedItems()), None)

    def show_rows(self, rows: list[DepthRow]) -> None:
        if rows == self.rows:
            return
        self.rows = rows
        if self.tree.topLevelItemCount() != len(rows):
            self.tree.clear()
            self.tree.addTopLevelItems(QTreeWidgetItem() for _ in rows)
        for z, depth in enumerate(rows):
            item = self.tree.topLevelItem(z)
            for place, text in enumerate((depth.title.removeprefix("Depth "), depth.result, depth.step_text)):
                item.setText(place, text)
            item.setForeground(1, QColor(_COLOURS.get(depth.result[:1], theme.FAINT)))
        self._show_details()

    def _show_details(self) -> None:
        candidates = self.rows[self.chosen or 0 :][: None if self.chosen is None else 1]
        shown = min(candidates, key=lambda depth: (depth.result[:1] != "✗", not depth.details), default=None)
        text = f"{shown.title}: {shown.details}" if shown and shown.details else ""
        if text != self.details.toPlainText():
            self.details.setPlainText(text)
