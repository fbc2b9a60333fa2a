"""Reconstructing raw frames with the open PSF, and looking through the result."""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from PyQt5.QtWidgets import QGridLayout, QLineEdit, QSpinBox, QWidget

from lfcalib import InputError, Region
from lfcalib.files.images.series import Series
from lfcalib.files.psf import Psf
from lfcalib.quality.verdict import depth_title
from lfcalib.reconstruction.job import Job
from lfcalib.reconstruction.output.journal import Journal
from lfcalib.reconstruction.run import Result, reconstruct
from lfcalib_ui.state.task_lanes import Task
from lfcalib_ui.state.workspace import IMAGE_KINDS, Workspace
from lfcalib_ui.widgets import marks
from lfcalib_ui.widgets.building import button, check_box, column, label, row, set_tip, slider
from lfcalib_ui.widgets.image_panel import ImagePanel

_INPUTS = {
    "Frames": "A raw frame, a stack or a folder. Set up can save a frame.",
    "White": "Needed unless lfcalib measured the PSF, or the frames are rectified",
    "Dark": "Optional; a calibration has its own",
}
_VOLUME_KINDS = "ImageJ stack (*.tif);;OME-Zarr (*.zarr)"


class VolumeView(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._psf: Psf | None = None
        self._result: Result | None = None
        self.volume: np.ndarray | None = None
        self._frame = 0
        self.paths, grid = {name: QLineEdit() for name in _INPUTS}, QGridLayout()
        self.browse = {name: button("File…", partial(self._choose, name)) for name in _INPUTS}
        self.folder = button("Folder…", self._choose_folder)
        for k, (name, hint) in enumerate(_INPUTS.items()):
            self.paths[name].setPlaceholderText(hint)
            grid.addWidget(label(name), k, 0)
            grid.addLayout(row((self.paths[name], 1), *[self.folder] * (k == 0), self.browse[name]), k, 1)
        self.paths["Frames"].editingFinished.connect(self._preview)
        self.iterations, self.region = QSpinBox(), QLineEdit()
        self.iterations.setRange(1, 10_000)
        self.iterations.setValue(8)
        self.region.setPlaceholderText("all, or drag on the frame")
        set_tip(self.region, "Top, left, height and width, in sensor pixels.")
        self.region.textChanged.connect(self._mark_region)
        self.anti_alias, self.metric, self.exact = (
            check_box(text, lambda: None) for text in ("Anti-alias", "Metric", "Exact")
        )
        set_tip(self.anti_alias, "Filter out the lens grid near the focal plane.")
        set_tip(self.metric, "Resample to one voxel size at even depths.")
        set_tip(self.exact, "Never compress H. Long work is otherwise sped up, within H's own noise.")
        self.start = button("Reconstruct…", self._reconstruct, "primary")
        self.raw = ImagePanel("Raw frame", has_bar=False, empty_text="Choose the frames above.")
        self.raw.select_by_dragging()
        self.raw.dragged.connect(lambda region: self.region.setText(", ".join(map(str, region))))
        self.projection, self.plane = ImagePanel("Maximum over depth", has_bar=False), ImagePanel("One depth")
        self.slider, self.frame_slider = slider(self._show), slider(self._read_frame)
        self.log = check_box("Log scale", self._show)
        options = row(
            label("Iterations"),
            self.iterations,
            label("Region"),
            (self.region, 1),
            self.anti_alias,
            self.metric,
            self.exact,
            self.start,
        )
        lower = row(label("Depth"), (self.slider, 1), label("Frame"), (self.frame_slider, 1), self.log)
        self.setLayout(
            column(grid, options, (row((self.raw, 3), (self.projection, 3), (self.plane, 4)), 1), lower, margin=4)
        )

    def set_psf(self, psf: Psf) -> None:
        """A volume from another PSF is no longer shown."""
        self._psf, self._result, self.volume = psf, None, None
        for panel, title in ((self.projection, "Maximum over depth"), (self.plane, "One depth")):
            panel.title.setText(title)
            panel.clear()

    @property
    def has_the_psfs_depths(self) -> bool:
        """A metric volume may have others."""
        if self._psf is None or self._result is None:
            return False
        return self._result.grid.z_mm is None or np.array_equal(self._result.grid.z_mm, self._psf.z_mm)  # type: ignore[arg-type]

    def _path(self, name: str) -> Path | None:
        text = self.paths[name].text().strip()
        return self._workspace.folder / Path(text).expanduser() if text else None

    def _choose(self, name: str) -> None:
        self._take(name, self._workspace.choose_to_open(name, IMAGE_KINDS))

    def _choose_folder(self) -> None:
        self._take("Frames", self._workspace.choose_folder("A folder of frames"))

    def _take(self, name: str, path: Path | None) -> None:
        if path is not None:
            self.paths[name].setText(str(path))
            if name == "Frames":
                self._preview()

    def _preview(self) -> None:
        def first_frame(task: Task) -> tuple[np.ndarray, int]:
            assert path is not None
            with Series(path) as series:
                return series.frame(0), len(series)

        def show(found: tuple[np.ndarray, int]) -> None:
            self.raw.title.setText("Raw frame" if found[1] == 1 else f"The first of {found[1]} raw frames")
            self.raw.show_values(found[0])
            self._mark_region()

        self.raw.clear()
        if path := self._path("Frames"):
            self._workspace.view_lane.start(Task(f"Opening {path.name}", first_frame, show))

    def _region(self) -> Region | None:
        if (text := self.region.text().strip()) and not re.fullmatch(r"\d+(\s*[,\s]\s*\d+){3}", text):
            raise InputError(f"The region takes top, left, height and width in whole pixels, not {text!r}.")
        return Region(*map(int, re.findall(r"\d+", text))) if text else None

    def _mark_region(self) -> None:
        self.raw.mark()
        with suppress(InputError):
            if (region := self._region()) and self.raw.values is not None:
                self.raw.mark(marks.box(*region))

    def _reconstruct(self) -> None:
        workspace, psf, region = self._workspace, self._psf, self._region()
        if self._path("Frames") is None:
            self._choose("Frames")
        if psf is None or (image := self._path("Frames")) is None:
            return
        if not (output := workspace.choose_to_save("Volume to write", Path(f"{image.stem}_volume.tif"), _VOLUME_KINDS)):
            return
        is_resumed = Journal(output).path.exists()
        if is_resumed and not workspace.confirm("Reconstruct", f"{output.name} is unfinished. Continue it?"):
            return
        job = Job(
            image,
            output,
            self.iterations.value(),
            region,
            overwrite=True,
            white=self._path("White"),
            dark=self._path("Dark"),
            anti_alias=self.anti_alias.isChecked(),
            max_error_percent=0.0 if self.exact.isChecked() else None,
            is_metric=self.metric.isChecked(),
            is_resumed=is_resumed,
        )

        def show(result: Result) -> None:
            if result.faults:
                first = next(iter(result.faults.values()))
                workspace.banner.tell(
                    f"{len(result.faults)} of {result.frames} frames are left out. {first}", "warning"
                )
            compressed = f" H was compressed within {result.error_percent:g} %." * bool(result.error_percent)
            workspace.banner.add(f"Wrote {job.output} and {job.picture.name}.{compressed}")
            if psf is self._psf:
                self._result, self.volume = result, None
                self.slider.setMaximum(result.grid.shape[0] - 1)
                self.frame_slider.setMaximum(result.frames - 1)
                self._read_frame()

        workspace.banner.dismiss()
        workspace.file_lane.start(Task("Reconstructing", lambda task: reconstruct(psf, job, task.progress), show))

    def _read_frame(self) -> None:
        def show(volume: np.ndarray) -> None:
            if result is self._result:
                if self.volume is None:
                    self.slider.setValue(int(np.nan_to_num(volume).max(axis=(1, 2)).argmax()))
                self.volume, self._frame = volume, frame
                self._show()

        frame = self.frame_slider.value()
        if (result := self._result) is not None:
            self._workspace.view_lane.start(Task("", lambda task: result.thumbnail(frame), show))

    def _show(self) -> None:
        if self.volume is not None and self._result is not None:
            z, z_mm, brightest = self.slider.value(), self._result.grid.z_mm, self.volume.max(axis=0)
            self.plane.title.setText(depth_title(z, None if z_mm is None else z_mm[z]))
            self.projection.title.setText("Maximum over depth" + f", frame {self._frame}" * (self._result.frames > 1))
            for panel, values in ((self.projection, brightest), (self.plane, self.volume[z])):
                panel.show_values(values, highest=float(np.nan_to_num(brightest).max()))
                panel.set_log(self.log.isChecked())
