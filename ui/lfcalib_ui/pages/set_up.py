"""Set up: connect, look, jog, and take the white and dark frames."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from PyQt5.QtCore import QLocale
from PyQt5.QtWidgets import QDoubleSpinBox, QGridLayout, QWidget

from lfcalib import Interrupted
from lfcalib.acquisition.manual_rig import Look
from lfcalib.devices.registry import KINDS
from lfcalib.recipe.reading import load_recipe
from lfcalib_ui.state.workspace import Workspace
from lfcalib_ui.views.camera_view import CameraView
from lfcalib_ui.views.device_chooser import DeviceChooser
from lfcalib_ui.views.recipe_form import Choice
from lfcalib_ui.widgets.building import button, check_box, column, group, label, row, scrolling, set_role, splitter

_JOG_STEPS_MM = (0.001, 0.01, 0.1, 0.5, 1.0, 5.0)


class SetupPage(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._manual_rig = workspace, workspace.manual_rig
        self.view = CameraView(self._manual_rig)
        self.choosers = {kind: DeviceChooser(workspace, kind) for kind in KINDS}
        self.simulate = button("Use the simulator", self._use_simulator)
        self.connection = button("Connect", self._toggle_connection, "primary")
        self.identities = label(role="faint", wrap=True)
        self.live = check_box("Live", self.refresh, is_checked=True)
        self.exposure_ms = QDoubleSpinBox()
        self.exposure_ms.setLocale(QLocale.c())
        self.exposure_ms.setDecimals(3)
        self.exposure_ms.setRange(0.001, 600_000)
        self.exposure_ms.setValue(10)
        self.exposure_ms.setSuffix(" ms")
        self.exposure_ms.setKeyboardTracking(False)
        self.exposure_ms.setStepType(QDoubleSpinBox.AdaptiveDecimalStepType)
        self.white = button("Take white frame", self._take_white)
        self.dark = button("Take dark frame", lambda: self._do("Taking the dark frame", self._manual_rig.take_dark))
        self.frames_text = label(role="faint", wrap=True)
        self._devices = group("Devices", *self.choosers.values(), row(self.simulate, self.connection), self.identities)
        self._needing_rig = [
            group("Camera", row(label("Exposure"), (self.exposure_ms, 1), self.live)),
            self._jog_group(),
            group("White and dark frames", row(self.white, self.dark), self.frames_text),
        ]
        controls = scrolling(column(self._devices, *self._needing_rig, None))
        self.setLayout(row(splitter("set up", (controls, 30), (self.view, 70)), margin=10))
        workspace.rig_lane.changed.connect(self._show_state)
        self._show_state()

    def refresh(self) -> None:
        """Ask for the next frame only once the last one is shown, so that none queue up."""
        if self.live.isChecked() and self._manual_rig.rig is not None and self._workspace.rig_lane.is_idle:
            look = partial(self._manual_rig.look, exposure_s=self.exposure_ms.value() / 1e3)
            self._workspace.at_rig("", look, then=self._show_look, failed=self._end_live)

    def _jog_group(self) -> QWidget:
        self.jog_step = Choice()
        self.jog_step.addItems(f"{step:g} mm" for step in _JOG_STEPS_MM)
        self.jog_step.setCurrentText("0.1 mm")
        self.positions = [label() for _ in range(3)]
        self.jogs = {
            f"{name}{sign}": button(f"{name} {sign.replace('-', '−')}", partial(self._jog, axis, int(f"{sign}1")))
            for axis, name in enumerate("xyz")
            for sign in "-+"
        }
        grid = QGridLayout()
        for axis, name in enumerate("xyz"):
            for place, widget in enumerate((self.positions[axis], self.jogs[f"{name}-"], self.jogs[f"{name}+"])):
                grid.addWidget(widget, axis, place)
                grid.setColumnStretch(place, 1)
        self.home = button("Home…", self._home)
        self.add_depth = button("Add this z to the plan", self._add_depth)
        return group("Stage", row(label("Jog by"), (self.jog_step, 1)), grid, row(self.home, self.add_depth))

    def _do(self, title: str, method: Callable[..., Any], *arguments: Any, **outcomes: Any) -> None:
        loaded = self._workspace.draft.for_aligning()
        self._workspace.at_rig(title, lambda session: method(session, loaded, *arguments), **outcomes)

    def _use_simulator(self) -> None:
        demo, draft = load_recipe("demo"), self._workspace.draft
        if draft.get("depths.z_mm") is None:
            draft.open(demo)
        else:
            draft.put({kind: getattr(demo.recipe, kind).model_dump() for kind in KINDS})
        self._connect()

    def _connect(self) -> None:
        self._do("Connecting", self._manual_rig.connect, then=lambda _: self.live.setChecked(True))

    def _toggle_connection(self) -> None:
        if self._manual_rig.rig is None:
            return self._connect()
        self._workspace.at_rig(
            "Disconnecting", lambda _: self._manual_rig.disconnect(), then=lambda _: self.view.clear()
        )

    def _jog(self, axis: int, sign: int) -> None:
        self._do("Moving", self._manual_rig.jog, axis, sign * _JOG_STEPS_MM[self.jog_step.currentIndex()])

    def _home(self) -> None:
        if self._workspace.confirm("Home the stage", "All three axes will travel to their ends. Is the way clear?"):
            self._do("Homing", self._manual_rig.home)

    def _add_depth(self) -> None:
        if self._manual_rig.position_mm is not None:
            depths = np.ravel(self._workspace.draft.get("depths.z_mm") or []).tolist()
            z_mm = round(float(self._manual_rig.position_mm[2]), 6)
            self._workspace.draft.put({"depths.z_mm": depths if z_mm in depths else [*depths, z_mm]})
            self._workspace.banner.tell(f"The plan has the depth z = {z_mm:g} mm.")

    def _take_white(self) -> None:
        def show(look: Look) -> None:
            self.live.setChecked(False)
            self.view.show_white(look)

        self._do("Taking the white frame", self._manual_rig.take_white, then=show)

    def _show_look(self, look: Look | None) -> None:
        if look is not None:
            self.view.show_look(look)

    def _end_live(self, error: BaseException) -> None:
        if not isinstance(error, Interrupted):
            self.live.setChecked(False)

    def _show_state(self) -> None:
        manual_rig, is_free = self._manual_rig, self._workspace.rig_lane.current is None
        rig, position_mm, grid, dark = manual_rig.rig, manual_rig.position_mm, manual_rig.grid, manual_rig.dark
        self._devices.setEnabled(is_free)
        for chooser in self.choosers.values():
            chooser.setEnabled(rig is None)
        for widget in self._needing_rig:
            widget.setEnabled(is_free and rig is not None)
        self.connection.setText("Connect" if rig is None else "Disconnect")
        set_role(self.connection, "primary" if rig is None else "")
        self.identities.setText(
            "Not connected" if rig is None else f"{rig.stage_info.identity}\n{rig.camera_info.identity}"
        )
        for axis, name in enumerate("xyz"):
            self.positions[axis].setText(f"{name}  –" if position_mm is None else f"{name}  {position_mm[axis]:.4f} mm")
        self.frames_text.setText(
            f"Lens grid: {grid.describe() if grid else 'not taken; the run will ask'}\n"
            f"Dark frame: {f'{len(dark.hot_px)} hot pixels' if dark else 'not taken; the run will ask'}"
        )
