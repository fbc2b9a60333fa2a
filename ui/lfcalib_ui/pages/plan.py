"""Plan: the recipe as a form, what the run will cost, and the steps as the rig measures them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QFormLayout, QPlainTextEdit, QWidget

from lfcalib import InputError
from lfcalib.acquisition.alignment.align_depths import MeasuredDepth
from lfcalib.acquisition.events import GridKnown, StepsChecked
from lfcalib.geometry.steps import step_advice
from lfcalib.plan.estimate import estimate
from lfcalib.plan.preflight import dry_run, rectification_for
from lfcalib.quality.verdict import depth_title, step_error_text
from lfcalib.recipe.reading import load_recipe
from lfcalib.recipe.schema import Recipe, setting_tables
from lfcalib_ui.state.task_lanes import Task
from lfcalib_ui.state.workspace import Workspace
from lfcalib_ui.views.recipe_form import Form
from lfcalib_ui.widgets.building import button, column, group, label, row, scrolling, splitter

RECIPE_KINDS = "Recipes (*.toml)"
_LEFT_TABLES = ("", "depths", "cell", "window", "fewer_frames", "exposure")
_ESTIMATE_ROWS = ("Voxels", "Frames", "Time", "Travel", "Disk")


class PlanPage(QWidget):
    wants_to_acquire = pyqtSignal()

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._draft = workspace, workspace.draft
        self._cell: tuple[int, int] | None = None  # as last measured
        self._window_px: int | None = None
        infos = Recipe.model_fields
        self.forms = {"": Form(workspace, "", {name: infos[name] for name in ("name", "notes")})}
        self.forms |= {name: Form(workspace, name, table.model_fields) for name, table in setting_tables().items()}
        groups = {name: group(infos[name].title or "" if name else "Recipe", form) for name, form in self.forms.items()}
        left, right = (
            [box for name, box in groups.items() if (name in _LEFT_TABLES) == side] for side in (True, False)
        )
        fields = row((column(*left, None), 1), (column(*right, None), 1))
        fields.setSpacing(24)

        self.costs, costs = {name: label(wrap=True) for name in _ESTIMATE_ROWS}, QFormLayout()
        for name, value in self.costs.items():
            costs.addRow(label(name, "faint"), value)
        self.problems = label(role="bad", wrap=True)
        self.open = button("Open…", self.choose_recipe)
        self.save = button("Save…", self.save_recipe)
        self.dry_run = button("Check the plan", self._dry_run, tip="Limits, files and disk space. Nothing moves.")
        self.measure = button(
            "Measure the steps", self._measure, tip="The stage visits each depth, for a few dozen frames."
        )
        self.steps = QPlainTextEdit()
        self.steps.setReadOnly(True)
        self.steps.setPlaceholderText("Optional: the run measures them too. A step fixed in the recipe is tested here.")
        self.proceed = button("Go to Acquire", self.wants_to_acquire.emit, "primary")
        side = column(
            group("This run", costs, self.problems, row(self.open, self.save, self.dry_run)),
            (group("Steps and closure test", self.measure, (self.steps, 1)), 1),
            self.proceed,
        )
        self.setLayout(row(splitter("plan", (scrolling(fields), 70), (scrolling(side), 30)), margin=10))
        self._draft.changed.connect(self._show_costs)
        self._draft.replaced.connect(self._forget_measurements)
        workspace.rig_lane.changed.connect(self._show_state)
        self._show_costs()

    def choose_recipe(self) -> None:
        if path := self._workspace.choose_to_open("Open a recipe", RECIPE_KINDS):
            self.open_recipe(path)

    def open_recipe(self, name: Path | str) -> None:
        loaded = load_recipe(name)
        if self._draft.is_saved or self._workspace.confirm("Open a recipe", "Drop the changes to the present recipe?"):
            self._draft.open(loaded)
            if Path(name).is_file():
                self._workspace.remember(Path(name))

    def save_recipe(self) -> None:
        self._draft.whole()
        if path := self._workspace.choose_to_save("Save the recipe", Path("recipe.toml"), RECIPE_KINDS):
            self._draft.save(path)
            self._workspace.remember(path)
            self._workspace.banner.tell(f'Saved. In a terminal it runs as: lfcalib run "{path}" -o psf.h5')

    def showEvent(self, event: object) -> None:
        self._show_costs()

    def _forget_measurements(self) -> None:
        self._cell = self._window_px = None
        self._show_costs()

    def _show_state(self) -> None:
        self.measure.setEnabled(not self._draft.problems and self._workspace.rig_lane.current is None)

    def _show_costs(self) -> None:
        rows, problems = {}, [f"{key}: {text}".lstrip(": ") for key, text in self._draft.problems.items()]
        if not problems:
            recipe, manual_rig = self._draft.whole().recipe, self._workspace.manual_rig
            sensor_px = None if (rig := manual_rig.rig) is None else rig.camera_info.sensor_px
            if self._window_px:
                expected = recipe.estimate.model_copy(update={"window_px": (self._window_px, self._window_px)})
                recipe = recipe.model_copy(update={"estimate": expected})
            try:
                rectification = rectification_for(recipe, manual_rig.grid, sensor_px)
                rows = estimate(recipe, rectification.cell if rectification else self._cell, sensor_px).rows()
            except InputError as error:
                problems = [str(error)]
        for name, value in self.costs.items():
            value.setText(rows.get(name, "–"))
        self.problems.setText("\n".join(problems))
        self.problems.setVisible(bool(problems))
        for widget in (self.save, self.dry_run, self.proceed):
            widget.setEnabled(not self._draft.problems)
        self._show_state()

    def _dry_run(self) -> None:
        def show(result: tuple) -> None:
            self._cell, later = result[0].cell, [point for point in result[1] if "-o" not in point]
            self._show_costs()
            self._workspace.banner.tell(
                "Nothing stands in the way so far. Checked once the run starts: "
                + "; ".join([*later, "the disk space."])
            )

        loaded = self._draft.whole()
        self._workspace.file_lane.start(Task("Checking the plan", lambda task: dry_run(loaded, None), show))

    def _measure(self) -> None:
        loaded, events = self._draft.whole(), list[object]()
        # Every depth's result is wanted, also after a wrong one.
        checks = loaded.recipe.checks.model_copy(update={"closure": "warn"})
        loaded = replace(loaded, recipe=loaded.recipe.model_copy(update={"checks": checks}))

        def show(depths: list[MeasuredDepth]) -> None:
            closures = {event.depth: event for event in events if isinstance(event, StepsChecked)}
            self._cell = next(event.rectification.cell for event in events if isinstance(event, GridKnown))
            self._window_px = max(depth.window_px for depth in depths)
            self.steps.setPlainText("\n\n".join(_describe(depth, closures[z]) for z, depth in enumerate(depths)))
            self._show_costs()

        self.steps.clear()
        self._workspace.at_rig(
            "Measuring the steps",
            lambda session: self._workspace.manual_rig.measure_steps(session, loaded),
            lambda event: events.append(event) if isinstance(event, StepsChecked | GridKnown) else None,
            then=show,
        )


def _describe(depth: MeasuredDepth, closure: StepsChecked) -> str:
    x_um, y_um = 1e3 * np.linalg.norm(closure.measured_step_mm, axis=0)
    if closure.step_error_percent is None:
        result = "✓ closure measured" if closure.is_tested else "? closure cannot tell"
    else:
        result = (
            f"{'✗ FAILED' if closure.problem else '✓ passed'}, step error {step_error_text(closure.step_error_percent)}"
        )
    return (
        f"{depth_title(closure.depth, depth.geometry.z_mm)}: {result}\n"
        f"Voxel {x_um:.3f} × {y_um:.3f} µm, from {closure.frames} frames\n"
        f"Exposure {depth.exposure_s * 1e3:.3g} ms, "
        f"window {depth.window_px} px\n{step_advice(closure.measured_step_mm)}"
    )
