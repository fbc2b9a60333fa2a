"""A verdict per depth, in words and numbers."""

from dataclasses import dataclass
from html import escape
from typing import Self

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtGui import QColor
from PyQt5.QtWidgets import QHeaderView, QTextEdit, QTreeWidget, QTreeWidgetItem, QWidget

from lfcalib.files.findings import ErrorFinding
from lfcalib.quality.budget import bars
from lfcalib.quality.verdict import STANDING_TEXTS, DepthVerdict
from lfcalib_ui.state.field_names import in_window_words
from lfcalib_ui.widgets import theme
from lfcalib_ui.widgets.bars import Bars
from lfcalib_ui.widgets.building import column

_COLOURS = {"✓": theme.GOOD, "?": theme.WARNING, "✗": theme.BAD}


@dataclass(frozen=True)
class DepthRow:
    title: str
    result: str
    error_text: str = ""
    step_text: str = ""
    details: str = ""
    error: ErrorFinding | None = None
    numbers: tuple[tuple[str, str], ...] = ()

    @classmethod
    def judged(cls, verdict: DepthVerdict) -> Self:
        lines = [*verdict.problems, *(f"Unproven: {reason}" for reason in verdict.unproven)]
        if (error := verdict.findings.error) and verdict.ok:
            lines += filter(None, [verdict.advice])
        # Fresh frames from other cells test the step too.
        is_by_proof = verdict.ok and verdict.findings.proof is not None and None in verdict.step_error_percent
        step_text = "right, by the proof" if is_by_proof else verdict.step_text
        error_text = error.estimate.percent_text if error else verdict.error_text
        return cls(
            verdict.title,
            STANDING_TEXTS[verdict.standing],
            error_text,
            step_text,
            "\n".join(lines or ["No problem was found."]),
            error,
            tuple(verdict.numbers.items()),
        )

    @property
    def has_failed(self) -> bool:
        return self.result.startswith("✗")


class MarkedList(QWidget):
    """Rows whose second column begins with a mark, and below them the details of the chosen one."""

    picked = pyqtSignal(int)  # by the user
    _MOST_ROWS = 20

    def __init__(self, heads: list[str]) -> None:
        super().__init__()
        self._texts: list[tuple[str, ...]] = []
        self.tree, self.details = QTreeWidget(), QTextEdit(readOnly=True)
        self._html = ""
        self.details.setMinimumHeight(3 * self.fontMetrics().height())
        self.tree.setHeaderLabels(heads)
        self.tree.setRootIsDecorated(False)
        self.tree.header().setSectionResizeMode(QHeaderView.ResizeToContents)
        self.tree.setMinimumHeight(3 * self.fontMetrics().height())
        self.tree.itemSelectionChanged.connect(self._pick)
        self.setLayout(column((self.tree, 3), (self.details, 2)))

    @property
    def chosen(self) -> int | None:
        return next(map(self.tree.indexOfTopLevelItem, self.tree.selectedItems()), None)

    def choose(self, index: int) -> None:
        if index != self.chosen and index < len(self._texts):
            self.tree.blockSignals(True)
            self.tree.setCurrentItem(self.tree.topLevelItem(index))
            self.tree.blockSignals(False)
            self._show_details()

    def show_texts(self, texts: list[tuple[str, ...]]) -> None:
        """Each row's columns, and last its details."""
        if texts == self._texts:
            return
        self._texts = texts
        if self.tree.topLevelItemCount() != len(texts):
            self.tree.clear()
            self.tree.addTopLevelItems(QTreeWidgetItem() for _ in texts)
        for index, (*columns, _) in enumerate(texts):
            item = self.tree.topLevelItem(index)
            for place, text in enumerate(columns):
                item.setText(place, text)
            item.setForeground(1, QColor(_COLOURS.get(columns[1][:1], theme.FAINT)))
        # The list takes the room that its rows need, and leaves the rest to the details.
        height = self.tree.header().sizeHint().height() + 2 * self.tree.frameWidth() + 2
        self.tree.setMaximumHeight(
            height + max(self.tree.sizeHintForRow(0), 0) * min(max(len(texts), 2), self._MOST_ROWS)
        )
        self._show_details()

    def _pick(self) -> None:
        self._show_details()
        if self.chosen is not None:
            self.picked.emit(self.chosen)

    def _show_details(self) -> None:
        text = "" if self.chosen is None or self.chosen >= len(self._texts) else self._texts[self.chosen][-1]
        headline, *more = map(escape, in_window_words(text).split("\n"))
        rows = "".join(
            f"<tr><td>{escape(name)}&nbsp;&nbsp;</td><td>{escape(value)}</td></tr>" for name, value in self._numbers()
        )
        if (
            html := f"<b>{headline}</b>"
            + "".join(f"<br>{line}" for line in more)
            + f"<table>{rows}</table>" * bool(rows)
        ) != self._html:
            self._html = html
            self.details.setHtml(html)

    def _numbers(self) -> tuple[tuple[str, str], ...]:
        """Return the names and values to list under the chosen row's details."""
        return ()


class VerdictTable(MarkedList):
    """Its page keeps the chosen depth and the depth in its pictures the same."""

    def __init__(self) -> None:
        super().__init__(["Depth", "Verdict", "H's error", "Step error"])
        self.rows: list[DepthRow] = []
        self.budget = Bars()
        self.layout().insertWidget(1, self.budget)
        self._show_details()

    @property
    def failed(self) -> list[int]:
        return [z for z, depth in enumerate(self.rows) if depth.has_failed]

    def show_rows(self, rows: list[DepthRow]) -> None:
        self.rows = rows
        self.show_texts(
            [
                (
                    depth.title.removeprefix("Depth "),
                    depth.result,
                    depth.error_text,
                    depth.step_text,
                    depth.details and f"{depth.title}: {depth.details}",
                )
                for depth in rows
            ]
        )

    def _numbers(self) -> tuple[tuple[str, str], ...]:
        return () if self.chosen is None or self.chosen >= len(self.rows) else self.rows[self.chosen].numbers

    def _show_details(self) -> None:
        super()._show_details()
        # A depth that is being scanned has no budget yet, so the one before it stays in view.
        so_far = self.rows[: 0 if self.chosen is None else self.chosen + 1]
        judged = [(z, depth.error) for z, depth in enumerate(so_far) if depth.error]
        if not judged:
            return self.budget.show_bars([], 1)
        z, error = judged[-1]
        whole = f"Depth {z} (limit {error.limit_percent:g} %)", error.percent
        self.budget.show_bars([whole, *bars(error)], error.limit_percent)
