"""Messages and questions, in a strip that never blocks the window: Stop stays in reach."""

from collections.abc import Callable

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QFrame, QPushButton

from lfcalib_ui.widgets.building import button, label, row, set_role

Actions = dict[str, Callable[[], object]]
_PREFIXES = {"bad": "Error: ", "warning": "Warning: "}


class Banner(QFrame):
    # For other threads: the arguments of `tell`.
    posted = pyqtSignal(str, str, dict)

    def __init__(self, can_dismiss: bool = True) -> None:
        super().__init__()
        self.setObjectName("banner")
        self.text = label(wrap=True)
        self.buttons: list[QPushButton] = []
        self._row, self._can_dismiss = row((self.text, 1), margin=8), can_dismiss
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

    def dismiss(self) -> None:
        self.hide()
        self.text.clear()
        while self.buttons:
            self.buttons[-1].hide()
            self.buttons.pop().deleteLater()

    def _choose(self, action: Callable[[], object]) -> None:
        self.dismiss()
        action()
