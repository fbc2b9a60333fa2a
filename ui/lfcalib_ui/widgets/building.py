"""Short ways to build and arrange plain widgets."""

from collections.abc import Callable
from html import escape
from typing import Any, TypeAlias

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import (
    QBoxLayout,
    QCheckBox,
    QGroupBox,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QSpinBox,
    QSplitter,
    QVBoxLayout,
    QWidget,
)

# None is empty space that stretches; a pair gives a stretch factor.
Part: TypeAlias = QWidget | QLayout | tuple[QWidget | QLayout, int] | None


def set_role(widget: QWidget, role: str) -> None:
    """Roles are the theme's: title, faint, good, warning, bad, primary, stop."""
    if widget.property("role") != role:
        widget.setProperty("role", role)
        widget.style().unpolish(widget)
        widget.style().polish(widget)


def label(text: str = "", role: str = "", wrap: bool = False) -> QLabel:
    """Plain text, as Qt would otherwise take a user's words for HTML."""
    widget = QLabel(text)
    widget.setTextFormat(Qt.PlainText)
    widget.setWordWrap(wrap)
    widget.setProperty("role", role)
    if wrap:
        widget.setTextInteractionFlags(Qt.TextSelectableByMouse)
        widget.setMinimumWidth(1)
    return widget


def narrow(widget: QLabel) -> QLabel:
    """A label whose text never widens the window."""
    widget.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Preferred)
    return widget


def set_tip(widget: QWidget, text: str) -> None:
    widget.setToolTip(f"<p>{escape(text)}</p>" if text else "")


def button(text: str, clicked: Callable[[], Any], role: str = "", tip: str = "") -> QPushButton:
    widget = QPushButton(text)
    widget.clicked.connect(lambda: clicked())
    widget.setProperty("role", role)
    set_tip(widget, tip)
    return widget


def check_box(text: str, toggled: Callable[[], Any], is_checked: bool = False) -> QCheckBox:
    widget = QCheckBox(text)
    widget.setChecked(is_checked)
    widget.toggled.connect(lambda: toggled())
    return widget


def spin_box(changed: Callable[[], Any], prefix: str = "") -> QSpinBox:
    widget = QSpinBox()
    widget.setPrefix(prefix)
    widget.valueChanged.connect(lambda: changed())
    return widget


def row(*parts: Part, margin: int = 0) -> QBoxLayout:
    return _filled(QHBoxLayout(), parts, margin)


def column(*parts: Part, margin: int = 0) -> QBoxLayout:
    return _filled(QVBoxLayout(), parts, margin)


def holding(layout: QLayout) -> QWidget:
    widget = QWidget()
    widget.setLayout(layout)
    return widget


def group(title: str, *parts: Part) -> QGroupBox:
    widget, layout = QGroupBox(title), column(*parts)
    layout.setContentsMargins(0, 8, 0, 4)
    widget.setLayout(layout)
    return widget


def scrolling(layout: QLayout) -> QScrollArea:
    area = QScrollArea()
    area.setWidgetResizable(True)
    layout.setContentsMargins(0, 0, 8, 0)
    area.setWidget(holding(layout))
    return area


def splitter(name: str, *parts: tuple[QWidget, int], vertical: bool = False) -> QSplitter:
    """The window remembers each splitter by its name."""
    widget = QSplitter(Qt.Vertical if vertical else Qt.Horizontal)
    widget.setObjectName(name)
    widget.setChildrenCollapsible(False)
    widget.setHandleWidth(10)
    for part, _ in parts:
        widget.addWidget(part)
    widget.setSizes([100 * share for _, share in parts])
    return widget


def _filled(layout: QBoxLayout, parts: tuple[Part, ...], margin: int) -> QBoxLayout:
    layout.setContentsMargins(margin, margin, margin, margin)
    for part in parts:
        item, stretch = part if isinstance(part, tuple) else (part, 0)
        if item is None:
            layout.addStretch(1)
        elif isinstance(item, QLayout):
            layout.addLayout(item, stretch)
        else:
            layout.addWidget(item, stretch)
    return layout
