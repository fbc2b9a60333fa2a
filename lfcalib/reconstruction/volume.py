"""Deconvolving a scene into an ImageJ stack and a picture of its maximum projections."""

import itertools
import json
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure

from lfcalib.arrays.deconvolution import Deconvolution
from lfcalib.arrays.thumbnail import block_maximum
from lfcalib.errors import InputError
from lfcalib.files.access import require_space, require_writable, writing
from lfcalib.files.durable import whole_or_nothing
from lfcalib.files.lazy import ComputedArray
from lfcalib.files.psf import Psf
from lfcalib.geometry.region import Region
from lfcalib.quality.verdict import depth_title
from lfcalib.reconstruction.planes import PlanesOnDisk
from lfcalib.reconstruction.scene import Scene, prepare_scene

_VOLUME_IN_MEMORY_BYTES = 2**29
_PICTURE_PX = 700


@dataclass(frozen=True)
class Job:
    image: Path
    output: Path
    iterations: int = 8
    region: Region | None = None
    exposure_s: float | None = None
    overwrite: bool = False

    @property
    def picture(self) -> Path:
        return self.output.with_name(f"{self.output.stem}_projections.png")


def reconstruct(psf: Psf, job: Job, progress: Callable[[int, int], object] = lambda done, total: None) -> np.ndarray:
    """Write the stack and the picture. Returns the volume (nz, rows, columns), shrunk to a screen's size."""
    if job.output.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"The volume is an ImageJ TIFF, so {job.output.name} should end in .tif.")
    for path in (job.output, job.picture):
        require_writable(path, job.overwrite, job.image, psf.path)
    psf.require_complete("used to reconstruct")
    scene, nz = prepare_scene(psf, job.image, job.region, job.exposure_s), psf.H.shape[4]
    volume_bytes = nz * scene.image.nbytes
    is_large = volume_bytes > _VOLUME_IN_MEMORY_BYTES
    require_space(job.output, volume_bytes * (3 if is_large else 1))
    done, total = itertools.count(1), nz * (1 + 2 * job.iterations)
    progress(0, total)
    with (
        writing(job.output),
        tempfile.TemporaryDirectory(prefix="lfcalib-", dir=job.output.absolute().parent) as scratch,
    ):
        state = Deconvolution(
            ComputedArray(psf.H.shape, np.dtype(np.float32), lambda z, where: psf.depth(z)[where]),
            scene.image,
            seen=scene.seen,
            planes=lambda count: (
                PlanesOnDisk(Path(tempfile.mkdtemp(dir=scratch)), count) if is_large else [None] * count
            ),
            tick=lambda: progress(next(done), total),
        )
        for _ in range(job.iterations):
            state.iterate()
        _write_stack(job, psf, scene, (state.volume[z][scene.wanted] for z in range(nz)))
        small = np.array([block_maximum(state.volume[z][scene.wanted], _PICTURE_PX) for z in range(nz)])
    with whole_or_nothing(job.picture) as partial:
        _projections(small, scene.image[scene.wanted].shape, psf.z_mm).savefig(partial, format="png", dpi=120)
    return small


def _write_stack(job: Job, psf: Psf, scene: Scene, planes: Iterator[np.ndarray]) -> None:
    nz, z_mm = psf.H.shape[4], psf.z_mm
    voxel_mm = None if psf.step_mm is None else np.linalg.norm(psf.step_mm, axis=1)
    labels = [depth_title(z, None if z_mm is None else z_mm[z]) for z in range(nz)]
    info = {
        "psf": psf.path.name,
        "image": job.image.name,
        "iterations": job.iterations,
        "z_mm": None if z_mm is None else z_mm.tolist(),
        "voxel_mm": None if voxel_mm is None else voxel_mm.tolist(),
        "first_voxel": scene.first_voxel.tolist(),
        "first_voxel_on_sensor_px": scene.rectification.to_sensor(scene.first_voxel).tolist(),
        "sensor_px_per_voxel": scene.rectification.matrix.tolist(),
    }
    metadata: dict[str, Any] = {"axes": "ZYX", "Labels": labels, "Info": json.dumps(info, indent=1)}
    resolution = None
    # ImageJ has one voxel size for a stack, so it gets the mean; Info holds each depth's own.
    if voxel_mm is not None:
        metadata["unit"], resolution = "mm", tuple((1 / voxel_mm.mean(axis=0))[::-1])
    elif z_mm is not None:
        metadata |= {"unit": "pixel", "zunit": "mm"}
    if z_mm is not None and nz > 1:
        metadata["spacing"] = float(np.abs(np.diff(z_mm)).mean())
    shape = (nz, *scene.image[scene.wanted].shape)
    with whole_or_nothing(job.output) as partial, warnings.catch_warnings():
        # Past 4 GB, tifffile warns that it writes the stack as ImageJ itself does.
        warnings.filterwarnings("ignore", ".*truncating ImageJ")
        tifffile.imwrite(
            partial, planes, shape=shape, dtype=np.float32, imagej=True, resolution=resolution, metadata=metadata
        )


def _projections(volume: np.ndarray, size: tuple[int, ...], z_mm: np.ndarray | None) -> Figure:
    (rows, columns), nz = size, len(volume)
    figure = Figure(figsize=(10, 1.5 + 8 * min(max(rows / columns, 0.4), 1.2)), layout="constrained")
    figure.suptitle("Maximum projections")
    (front, side), (top, spare) = figure.subplots(2, 2, width_ratios=(4, 1), height_ratios=(4, 1))
    style = {"cmap": "inferno", "vmin": 0, "vmax": volume.max() or 1, "interpolation": "nearest", "aspect": "auto"}
    down, across = (rows - 0.5, -0.5), (-0.5, columns - 0.5)
    image = front.imshow(volume.max(axis=0), extent=(*across, *down), **style)
    side.imshow(volume.max(axis=2).T, extent=(-0.5, nz - 0.5, *down), **style)
    top.imshow(volume.max(axis=1), extent=(*across, nz - 0.5, -0.5), **style)
    ticks = np.unique(np.linspace(0, nz - 1, 4).round().astype(int))
    labels, name = [f"{z if z_mm is None else z_mm[z]:g}" for z in ticks], "depth" if z_mm is None else "z (mm)"
    front.set(ylabel="row (voxels)")
    side.set(xticks=ticks, xticklabels=labels, xlabel=name, yticklabels=[])
    top.set(yticks=ticks, yticklabels=labels, ylabel=name, xlabel="column (voxels)")
    spare.set_axis_off()
    figure.colorbar(image, cax=spare.inset_axes((0, 0.5, 1, 0.12)), orientation="horizontal", label="brightness")
    return figure
