"""Reconstructing a raw image with the open PSF, and looking through the result."""

import re
from pathlib import Path

import numpy as np
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QLineEdit, QSlider, QSpinBox, QWidget

from lfcalib import InputError, Region
from lfcalib.files.psf import Psf
from lfcalib.quality.verdict import depth_title
from lfcalib.reconstruction.job import Job
from lfcalib.reconstruction.run import reconstruct
from lfcalib_ui.state.task_lanes import Task
from lfcalib_ui.state.workspace import Workspace
from lfcalib_ui.widgets.building import button, check_box, column, label, row
from lfcalib_ui.widgets.image_panel import ImagePanel


class VolumeView(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.psf: Psf | None = None
        self.volume: np.ndarray | None = None
        self._z_mm: np.ndarray | None = None
        self.iterations, self.region = QSpinBox(), QLineEdit()
        self.iterations.setRange(1, 10_000)
        self.iterations.setValue(8)
        self.region.setPlaceholderText("whole image, or: top, left, height, width")
        self.start = button("Reconstruct an image…", self._reconstruct, "primary")
        self.projection = ImagePanel("Maximum over depth", empty_text="Choose a raw frame of the calibrated camera.")
        self.plane = ImagePanel("One depth")
        self.slider = QSlider(Qt.Horizontal)
        self.slider.setMaximum(0)
        self.slider.valueChanged.connect(self._show)
        self.log = check_box("Log scale", self._show)
        options = row(label("Iterations"), self.iterations, label("Region (px)"), (self.region, 1), self.start)
        lower = row(label("Depth"), (self.slider, 1), self.log)
        self.setLayout(column(options, (row(self.projection, self.plane), 1), lower, margin=4))

    def _reconstruct(self) -> None:
        workspace, psf, text = self._workspace, self.psf, self.region.text().strip()
        assert psf is not None
        if text and not re.fullmatch(r"\d+(\s*[,\s]\s*\d+){3}", text):
            raise InputError(f"The region takes top, left, height and width in whole pixels, not {text!r}.")
        region = Region(*map(int, re.findall(r"\d+", text))) if text else None
        if not (
            image := workspace.choose_to_open("Raw image", "Images (*.tif *.tiff *.png *.bmp *.npy);;All files (*)")
        ):
            return
        if output := workspace.choose_to_save(
            "Volume to write", Path(f"{image.stem}_volume.tif"), "ImageJ stack (*.tif)"
        ):
            job = Job(image, output, self.iterations.value(), region, overwrite=True)

            def show(volume: np.ndarray) -> None:
                self.volume, self._z_mm = volume, psf.z_mm
                self.slider.setMaximum(len(volume) - 1)
                self._show()
                workspace.banner.tell(f"Wrote {job.output} and {job.picture.name}.")

            workspace.file_lane.start(Task("Reconstructing", lambda task: reconstruct(psf, job, task.progress), show))

    def _show(self) -> None:
        if self.volume is not None:
            z, brightest = self.slider.value(), self.volume.max(axis=0)
            self.plane.title.setText(depth_title(z, None if self._z_mm is None else self._z_mm[z]))
            for panel, values in ((self.projection, brightest), (self.plane, self.volume[z])):
                panel.show_values(values, highest=float(brightest.max()))
                panel.set_log(self.log.isChecked())
