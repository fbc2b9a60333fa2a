"""Acquire: start, pause, resume, and watch H′ fill in."""

import itertools
import re
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QLineEdit, QPlainTextEdit, QProgressBar, QTabWidget, QWidget

from lfcalib import InputError, Interrupted
from lfcalib.acquisition.resuming import Changes, UntrustedDrivers, stored_recipe
from lfcalib.acquisition.session import Session
from lfcalib.errors import QualityError
from lfcalib.files.loading import is_resumable
from lfcalib.plan.estimate import duration_text
from lfcalib.quality.verdict import Verdict, depth_title, step_error_text
from lfcalib_ui.state.run_state import RunState
from lfcalib_ui.state.task_lanes import Task
from lfcalib_ui.state.workspace import Workspace, error_text
from lfcalib_ui.views.live_views import LiveViews
from lfcalib_ui.views.verdict_table import DepthRow, VerdictTable
from lfcalib_ui.widgets.banner import Actions
from lfcalib_ui.widgets.building import button, column, holding, label, row, splitter


class AcquirePage(QWidget):
    began = pyqtSignal()
    wants_to_inspect = pyqtSignal(Path)

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.run: RunState | None = None
        self.task: Task | None = None
        self.verdict: Verdict | None = None  # of the last run, if it reached its end
        self._next: Callable[[], None] | None = None  # what the running run was stopped for
        self._ticked_at = time.monotonic()
        self.output = QLineEdit()
        self.output.setPlaceholderText("File to write; left empty, it is named after the recipe")
        self.browse = button("…", self._choose_output, tip="Choose the file to write")
        self.start = button("Start", self.start_run, "primary")
        self.pause = button("Pause", self.toggle_pause)
        self.progress, self.time_left = QProgressBar(), label()
        self.time_left.setMinimumWidth(16 * self.fontMetrics().averageCharWidth())
        self.views, self.table, self.log = LiveViews(), VerdictTable(), QPlainTextEdit()
        self.log.setReadOnly(True)
        self.redo = button("", self._measure_again, tip="The old data stays in the file until the new is complete.")
        tabs = QTabWidget()
        tabs.addTab(holding(column((self.table, 1), self.redo)), "Verdicts")
        tabs.addTab(self.log, "Log")
        side = splitter("acquire side", (self.views.side, 58), (tabs, 42), vertical=True)
        controls = row((self.output, 1), self.browse, self.start, self.pause, (self.progress, 1), self.time_left)
        self.setLayout(column(controls, (splitter("acquire", (self.views.main, 58), (side, 42)), 1), margin=10))
        workspace.rig_lane.changed.connect(self._show_state)
        self._show_state()

    def start_run(self, overwrite: bool = False) -> None:
        workspace, loaded = self._workspace, self._workspace.draft.whole()
        path = self._output_path(loaded.recipe.name)
        if path.is_file() and not overwrite:
            actions: Actions = {"Resume it": lambda: self.resume_run(path)} if is_resumable(path) else {}
            actions |= {"Use a new name": self._start_unnamed, "Replace it": lambda: self.start_run(overwrite=True)}
            return workspace.banner.tell(f"{path} exists already.", "warning", actions)
        self._begin(
            RunState(path, loaded.recipe.depths.z_mm),
            lambda session: workspace.manual_rig.calibrate(session, loaded, path, overwrite),
        )

    def resume_run(self, path: Path, changes: Changes | None = None) -> None:
        wanted = changes or Changes()
        run = RunState(path, stored_recipe(path).recipe.depths.z_mm)
        self._begin(run, lambda session: self._workspace.manual_rig.resume(session, path, wanted), wanted)

    def toggle_pause(self) -> None:
        if self.task is not None:
            control = self.task.control
            control.proceed() if control.is_paused else control.pause()
            self._show_state()

    def refresh(self) -> None:
        now, run = time.monotonic(), self.run
        if run is not None and self.task is not None and self.task.control.is_paused:
            run.paused_s += now - self._ticked_at
        self._ticked_at = now
        if run is not None and self.isVisible():
            self.views.follow(run.frame, run.live)
            self.table.show_rows([self._row(run, z) for z in range(len(run.z_mm))])
            if (text := "\n".join(run.log.copy())) != self.log.toPlainText():
                self.log.setPlainText(text)
            self._show_state()

    def _output_path(self, name: str) -> Path:
        if text := self.output.text().strip():
            path = self._workspace.folder / Path(text).expanduser()
            return path if path.suffix else path.with_suffix(".h5")
        stem = re.sub(r"\W+", "-", name).strip("-")[:60] or "psf"
        names = (f"{stem}{f'-{number}' * (number > 1)}.h5" for number in itertools.count(1))
        return next(path for name in names if not (path := self._workspace.folder / name).exists())

    def _choose_output(self) -> None:
        if path := self._workspace.choose_to_save("File to write", Path("psf.h5"), "Calibration (*.h5)"):
            self.output.setText(str(path))

    def _start_unnamed(self) -> None:
        self.output.clear()
        self.start_run()

    def _begin(self, run: RunState, work: Callable[[Session], Verdict], changes: Changes | None = None) -> None:
        if self._workspace.rig_lane.current is not None:
            raise InputError("The rig is busy. Let it finish, or stop it first.")
        self.run, self.verdict = run, None
        self.views.clear()
        self.output.setText(str(run.path))
        self.task = self._workspace.at_rig(
            "Starting", work, run.hear, then=self._finished, failed=lambda error: self._failed(error, changes)
        )
        self.began.emit()
        self._show_state()

    def _ended(self) -> Path | None:
        """The file, unless the run was stopped to make way for another."""
        assert self.run is not None
        path, following, self.task, self._next = self.run.path, self._next, None, None
        if path.exists():
            self._workspace.remember(path)
        if following is not None:
            return following()
        return path

    def _finished(self, verdict: Verdict) -> None:
        self.verdict = verdict
        if self.run is not None:
            self.run.done = self.run.total
        if path := self._ended():
            actions: Actions = {"Inspect it": lambda: self.wants_to_inspect.emit(path)}
            self._workspace.banner.tell(
                f"{verdict.summary} The calibration is in {path}.", "" if verdict.ok else "failed", actions
            )

    def _failed(self, error: BaseException, changes: Changes | None) -> bool:
        if (path := self._ended()) is None:
            return True
        text, actions = error_text(error), Actions()
        if isinstance(error, UntrustedDrivers):
            trusting = replace(changes or Changes(), trust_drivers=True)
            text = f"The recipe in this file would load code: {'; '.join(error.code)}."
            actions["I trust this file; resume"] = lambda: self.resume_run(path, trusting)
        elif isinstance(error, QualityError) and changes is None:
            actions["Measure the step and start again"] = self._start_with_measured_steps
        elif is_resumable(path):
            text += " What was recorded is safe."
            actions["Resume"] = lambda: self.resume_run(path)
        self._workspace.banner.tell(text, "" if isinstance(error, Interrupted) else "bad", actions)
        return True

    def _start_with_measured_steps(self) -> None:
        self._workspace.draft.put({"depths.step_mm": None, "depths.step_matrix_mm": None})
        self.start_run()

    def _to_measure_again(self) -> tuple[list[int], bool]:
        """The chosen depth, or else all that failed; and whether their step is wrong."""
        if (run := self.run) is None or not run.path.exists():
            return [], False
        chosen = self.table.chosen
        depths = [z for z in range(len(run.z_mm)) if (run.problems(z) if chosen is None else z == chosen)]
        return depths, any(problem.startswith("wrong spacing") for z in depths for problem in run.problems(z))

    def _measure_again(self) -> None:
        assert self.run is not None
        (depths, is_step_wrong), path = self._to_measure_again(), self.run.path
        self._next = lambda: self.resume_run(path, Changes(tuple(depths), measure_steps=is_step_wrong))
        self._ended() if self.task is None else self.task.control.stop()

    def _row(self, run: RunState, z: int) -> DepthRow:
        if verdict := run.verdicts.get(z):
            return DepthRow.judged(verdict)
        closure, is_current = run.closures.get(z), run.live is not None and run.live.index == z
        percent = closure.step_error_percent if closure else None
        doing = ("scanning" if self.task else "unfinished") if is_current else "steps known" if closure else "waiting"
        return DepthRow(
            depth_title(z, run.z_mm[z]),
            "✗ FAILED closure" if run.problems(z) else doing,
            step_error_text(percent) if percent else "",
            "\n".join(run.problems(z)),
        )

    def _show_state(self) -> None:
        run, task, is_free = self.run, self.task, self._workspace.rig_lane.current is None
        is_paused = task is not None and task.control.is_paused
        self.start.setEnabled(is_free)
        self.output.setReadOnly(task is not None)
        self.browse.setEnabled(task is None)
        self.pause.setEnabled(task is not None)
        self.pause.setText("Resume" if is_paused else "Pause")
        self.progress.setMaximum(max(1, run.total if run else 0))
        self.progress.setValue(run.done if run else 0)
        self.progress.setFormat("%v of %m voxels" if run and run.total else "Setting up" if task else "Not started")
        left_s = run.left_s if run and task else None
        self.time_left.setText("Paused" if is_paused else "" if left_s is None else f"{duration_text(left_s)} left")
        depths, is_step_wrong = self._to_measure_again()
        which = f"depth {depths[0]}" if len(depths) == 1 else f"the {len(depths)} failed depths"
        self.redo.setText(f"Correct the step and measure {which} again" if is_step_wrong else f"Measure {which} again")
        self.redo.setVisible(bool(depths))
        self.redo.setEnabled(is_free or task is not None)
