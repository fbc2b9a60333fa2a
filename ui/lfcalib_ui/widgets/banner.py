"""Messages and questions, in a strip that never blocks the window: Stop stays in reach."""

from collections.abc import Callable

from PyQt5.QtCore import Qt, pyqtSignal
from PyQt5.QtWidgets import QFrame, QPushButton, QWidget

from lfcalib_ui.widgets.building import button, column, holding, label, row, scrolling, set_role

Actions = dict[str, Callable[[], object]]
_PREFIXES = {"bad": "Error: ", "warning": "Warning: "}
_LINES = 3


class Banner(QFrame):
    # For other threads: the arguments of `tell`.
    posted = pyqtSignal(str, str, dict)

    def __init__(self, can_dismiss: bool = True) -> None:
        super().__init__()
        self.setObjectName("banner")
        self.text = label(wrap=True)
        self.buttons: list[QPushButton] = []
        area = scrolling(column(self.text))
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarAlwaysOff)
        self._row, self._can_dismiss = row((area, 1)), can_dismiss
        self._row.setContentsMargins(8, 2, 8, 2)
        self.setLayout(self._row)
        self.posted.connect(self.tell)
        self.hide()

    def tell(self, text: str, role: str = "", actions: Actions | None = None) -> None:
        self.dismiss()
        self.text.setText(_PREFIXES.get(role, "") + text)
        set_role(self, role)
        for name, action in {**(actions or {}), **({"Dismiss": self.dismiss} if self._can_dismiss else {})}.items():
            self.buttons.append(button(name, lambda action=action: self._choose(action)))  # type: ignore[misc]
            self._row.addWidget(self.buttons[-1])
        self.show()

    def add(self, text: str) -> None:
        """After a warning that is still up, which must not be lost."""
        if self.isHidden() or self.property("role") != "warning":
            return self.tell(text)
        self.text.setText(f"{self.text.text()} {text}")

    def dismiss(self) -> None:
        self.hide()
        self.text.clear()
        while self.buttons:
            self.buttons[-1].hide()
            self.buttons.pop().deleteLater()

    def _choose(self, action: Callable[[], object]) -> None:
        self.dismiss()
        action()


def strip(*banners: Banner) -> QWidget:
    """Its room is kept free, so that no message moves the page."""
    widget = holding(row(*banners))
    widget.layout().setContentsMargins(10, 0, 10, 4)
    widget.setFixedHeight(_LINES * widget.fontMetrics().lineSpacing() + 12)
    return widget
