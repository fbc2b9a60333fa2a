"""Computing a PSF from optics, and comparing the open one with it or with any other."""

from pathlib import Path

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtGui import QFontDatabase
from PyQt5.QtWidgets import QPlainTextEdit, QWidget

from lfcalib import load
from lfcalib.export.simulate import simulate
from lfcalib.files.access import require_writable
from lfcalib.files.psf import Psf
from lfcalib.optics.computed_psf import ComputedPsf
from lfcalib.optics.description import TEMPLATE, find_optics, parse_optics
from lfcalib.quality.comparison import Comparison, compare
from lfcalib.quality.verdict import depth_title
from lfcalib.recipe.text import read_text
from lfcalib_ui.state.task_lanes import Task
from lfcalib_ui.state.workspace import PSF_KINDS, Workspace
from lfcalib_ui.widgets.building import button, column, holding, label, row, splitter
from lfcalib_ui.widgets.pair_view import PairView


class CompareView(QWidget):
    computed = pyqtSignal(Path)  # while no PSF was open

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._z = workspace, 0
        self._psf: Psf | None = None
        self.comparison: Comparison | None = None
        self.optics = QPlainTextEdit(read_text(find_optics(TEMPLATE)))
        self.optics.setFont(QFontDatabase.systemFont(QFontDatabase.FixedFont))
        self.open = button("Open optics…", self._open_optics)
        self.compute = button("Compute this PSF…", self._compute, "primary")
        self.other = button("Compare with a file…", self._choose_other)
        self.pair = PairView("This PSF", "The other")
        upper = holding(column(row(label("Optics", "title"), None, self.open, self.compute, self.other), self.optics))
        self.setLayout(column(splitter("compare", (upper, 50), (self.pair, 50), vertical=True), margin=4))
        self.show_depth(0)

    def set_psf(self, psf: Psf) -> None:
        self._psf, self.comparison = psf, None
        self.show_depth(0)

    def show_depth(self, z: int) -> None:
        self._z = z
        if self.comparison is None or self._psf is None or z >= len(self.comparison.depths):
            return self.pair.show_pair("Edit the optics and compute their PSF. If a PSF is open, the two are compared.")
        depth, title = self.comparison.depths[z], depth_title(z, None if self._psf.z_mm is None else self._psf.z_mm[z])
        text = f"{title} against {self.comparison.other_name}: {depth.text}. {' '.join(self.comparison.notes)}"
        self.pair.show_pair(text, *depth.patterns)

    def _open_optics(self) -> None:
        if path := self._workspace.choose_to_open("Open optics", "Optics (*.toml)"):
            self.optics.setPlainText(read_text(path))

    def _compute(self) -> None:
        optics = parse_optics(self.optics.toPlainText(), "The optics")
        ComputedPsf(optics)
        if path := self._workspace.choose_to_save("PSF to write", Path("computed.h5"), PSF_KINDS):
            require_writable(path, True, *([self._psf.path] if self._psf else []))

            def go_on(result: object) -> None:
                self._workspace.banner.add(f"Wrote {path}.")
                self.computed.emit(path) if self._psf is None else self._compare(path)

            self._workspace.file_lane.start(
                Task("Computing", lambda task: simulate(optics, path, True, task.progress), go_on)
            )

    def _choose_other(self) -> None:
        if path := self._workspace.choose_to_open("The other PSF", PSF_KINDS):
            self._compare(path)

    def _compare(self, path: Path) -> None:
        def show(comparison: Comparison) -> None:
            if psf is self._psf:
                self.comparison = comparison
                self.show_depth(self._z)

        if (psf := self._psf) is not None:
            self._workspace.file_lane.start(
                Task("Comparing", lambda task: compare(psf, load(path), task.progress), show)
            )
