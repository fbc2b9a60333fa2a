"""H, prepared once, turning raw frames into volumes."""

import itertools
import math
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

import numpy as np

from lfcalib.arrays.deconvolution import Deconvolution, Tick
from lfcalib.arrays.memory import spare_bytes
from lfcalib.arrays.products.compression import noise_share
from lfcalib.arrays.projection import exact_cost
from lfcalib.errors import InputError
from lfcalib.files.images.series import Series
from lfcalib.files.images.single import read_mean_image
from lfcalib.files.lazy import ComputedArray
from lfcalib.files.psf import Psf
from lfcalib.files.scratch import ArraysOnDisk
from lfcalib.reconstruction.frames.scene import Treatment
from lfcalib.reconstruction.job import Job
from lfcalib.reconstruction.output.voxel_grid import MetricGrid, VoxelGrid

# A volume past this share of the spare memory is kept on disk, as are its weights.
_VOLUME_SHARE = 0.2
# Multiplications for one frame: about five seconds. Less work than this is done exactly.
_WORTH_COMPRESSING = 2.5e11
# The default error lies a little above the noise, so that all of it can go. No H is known better than the lower end.
_ERROR_OVER_NOISE, _DEFAULT_ERROR_PERCENT = 1.2, (1.0, 3.0)
_FRAMES_TO_TELL_THE_SIZE = 3


class Reconstruction:
    """All that can be refused is refused here. H is prepared at the first frame, or by `prepare`."""

    def __init__(self, psf: Psf, job: Job, series: Series) -> None:
        psf.require_complete("used to reconstruct")
        psf.require_light()
        self.psf, self.job, self.series = psf, job, series
        self.treatment = treatment = Treatment(psf, job, _frame_size(series))
        rows, columns = treatment.seen[treatment.wanted].shape
        self._metric = MetricGrid(psf, treatment.first_voxel, (rows, columns)) if job.is_metric else None
        self.grid = (
            self._metric.grid if self._metric else VoxelGrid((psf.H.shape[4], rows, columns), psf.z_mm, psf.voxel_mm)
        )
        self.volume_bytes = 4 * psf.H.shape[4] * treatment.seen.size
        self.is_on_disk = self.volume_bytes > _VOLUME_SHARE * spare_bytes()
        self.files = ExitStack()
        self._deconvolution: Deconvolution | None = None

    @cached_property
    def max_error_percent(self) -> float:
        if self.job.max_error_percent is not None:
            return self.job.max_error_percent
        *depth_shape, nz = self.psf.H.shape
        # By the whole frame, so that a region and a series give what one whole frame gives.
        voxels = math.prod(self.treatment.sensor_px) * nz
        if exact_cost(tuple(depth_shape)) * voxels * 2 * self.job.iterations < _WORTH_COMPRESSING:
            return 0.0
        # What is rough in a pattern adds to the estimate, so the lowest is the best.
        noise = min(noise_share(self.psf.H, z) for z in {0, nz // 2, nz - 1})
        return round(float(np.clip(100 * _ERROR_OVER_NOISE * noise, *_DEFAULT_ERROR_PERCENT)), 1)

    @cached_property
    def info(self) -> dict[str, Any]:
        """Stored with the volume. A run may be resumed only with the same."""
        job, grid, treatment, H = self.job, self.grid, self.treatment, self.psf.H
        inputs = [H[:, :, H.shape[2] // 2, H.shape[3] // 2], *(read_mean_image(p) for p in (job.white, job.dark) if p)]
        if self._metric:
            place = {"first_voxel_mm": self._metric.first_voxel_mm.tolist()}
        else:
            place = {
                "first_voxel": treatment.first_voxel.tolist(),
                "first_voxel_on_sensor_px": treatment.rectification.to_sensor(treatment.first_voxel).tolist(),
                "sensor_px_per_voxel": treatment.rectification.matrix.tolist(),
            }
        return {
            "psf": self.psf.path.name,
            "image": job.image.absolute().name,
            "frames": len(self.series),
            "iterations": job.iterations,
            "anti_alias": job.anti_alias,
            "max_error_percent": self.max_error_percent,
            "exposure_s": job.exposure_s,
            "psf_white_dark_checksum": checksum(*inputs),
            "shape": list(grid.shape),
            "z_mm": None if grid.z_mm is None else grid.z_mm.tolist(),
            "voxel_mm": None if grid.voxel_mm is None else grid.voxel_mm.tolist(),
            **place,
        }

    def require_fitting_frames(self) -> None:
        """One usable frame must match the PSF's cell. If there is none, the first one's fault is the cause."""
        faults: list[InputError] = []
        for index in range(len(self.series)):
            try:
                image = self.treatment.rectified(self.series.frame(index), self.series.name(index))
            except InputError as error:
                faults = faults or [error]
            else:
                return self.treatment.require_matching_grid(image, self.series.name(index))
        raise faults[0]

    def prepare(self, tick: Tick = lambda: None) -> Deconvolution:
        if self._deconvolution is None:
            psf = self.psf
            self._deconvolution = Deconvolution(
                ComputedArray(psf.H.shape, np.dtype(np.float32), lambda z, where: psf.depth(z)[where]),
                self.treatment.seen,
                max_error_percent=self.max_error_percent,
                anti_alias=self.job.anti_alias,
                planes=self._planes(self.files),
                tick=tick,
            )
        return self._deconvolution

    def planes(self, image: np.ndarray, tick: Tick = lambda: None) -> Iterator[np.ndarray]:
        """Of the volume of one rectified frame."""
        with ExitStack() as files:
            volume = self._planes(files)(self.psf.H.shape[4])
            for _ in itertools.islice(self.prepare().iterations(image, volume, tick=tick), self.job.iterations):
                pass

            def wanted(z: int) -> np.ndarray:
                return volume[z][self.treatment.wanted]

            yield from self._metric.planes(wanted) if self._metric else map(wanted, range(self.grid.shape[0]))

    @property
    def output_bytes(self) -> int:
        return 4 * len(self.series) * math.prod(self.grid.shape)

    def _planes(self, files: ExitStack) -> Callable[[int], Any]:
        return lambda count: files.enter_context(ArraysOnDisk(self.job.output)) if self.is_on_disk else [None] * count


def checksum(*arrays: np.ndarray) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total


def _frame_size(series: Series) -> tuple[int, int]:
    """The usual one among the first frames that can be read."""
    sizes: list[tuple[int, int]] = []
    for index in range(len(series)):
        with suppress(InputError):
            sizes.append(series.frame(index).shape[:2])  # type: ignore[arg-type]
        if len(sizes) == _FRAMES_TO_TELL_THE_SIZE:
            break
    return Counter(sizes or [series.frame(0).shape[:2]]).most_common(1)[0][0]  # type: ignore[return-value]
