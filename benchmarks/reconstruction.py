"""Reconstruction: series, compression against the dense matrix product, and a whole R29 frame.

`reconstruction.py` does the microscope's frame and one R29 depth. `reconstruction.py r29 FOLDER` does a whole R29
frame, and needs 11 GB there and a quarter of an hour.
"""

import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import tifffile

from commands import check_out, measure
from lfcalib import Projector, richardson_lucy
from lfcalib.arrays.thumbnail import block_sum
from lfcalib.export.writers import write_npy
from lfcalib.files.lazy import ComputedArray
from lfcalib.files.psf import Extras, Psf
from timing import clocks_s, fastest_seconds
from wave_psfs import as_measured, microscope_psf, r29_psf

RELEASE = "e51507f"
random = np.random.default_rng(0)


def off_percent(found: np.ndarray, wanted: np.ndarray) -> float:
    return 100 * float(np.sqrt(np.square(found - wanted).sum(dtype=float) / np.square(wanted).sum(dtype=float)))


def coarsened(planes: Iterable[np.ndarray], side: int) -> np.ndarray:
    return np.array([block_sum(plane, side) for plane in planes])


def command_seconds(*arguments: object, release: Path | None = None) -> np.ndarray:
    """Return the wall and the processor time of one whole command."""
    started = clocks_s()
    measure(*arguments, release=release)
    return clocks_s() - started


def iterations_to_match(H: np.ndarray, frame: np.ndarray, scene: np.ndarray, plain: int, **options: float) -> int:
    """Accelerated ones, to come as close to the true `scene` as that many plain ones."""
    wanted, errors = off_percent(richardson_lucy(H, frame, plain, **options), scene), []
    richardson_lucy(
        H, frame, plain // 2, accelerate=True, callback=lambda _, v: errors.append(off_percent(v, scene)), **options
    )
    return next((done for done, error in enumerate(errors, 1) if error <= wanted), plain)


def write_microscope_files(folder: Path, frame_counts: tuple[int, ...]) -> np.ndarray:
    """Returns the true scene."""
    H = microscope_psf()
    # Light in every pixel of the window, so that no dark rim can be trimmed.
    np.save(folder / "psf.npy", H + 1e-9)
    light = Projector(H).forward(scene := 3e5 * (random.random((900, 900, 9)) > 0.9999) + 3)
    for count in frame_counts:
        tifffile.imwrite(folder / f"{count}.tif", np.array([random.poisson(light).astype("u2") for _ in range(count)]))
    return scene


def microscope(folder: Path) -> None:
    write_microscope_files(folder, (1, 16, 160))

    def run(count: int, output: str, *options: str) -> tuple[float, int]:
        arguments = folder / "psf.npy", folder / f"{count}.tif", "-o", folder / output, "--iterations", 4, "--overwrite"
        return min(measure("reconstruct", *arguments, *options) for _ in range(2 if count < 100 else 1))

    gain = run(1, "exact.tif", "--exact")[0] / run(1, "compressed.tif")[0]
    off = off_percent(tifffile.imread(folder / "compressed.tif"), tifffile.imread(folder / "exact.tif"))
    print(f"compressed: {gain:.1f} × as fast, {off:.2f} % off")
    some, many = run(16, "series.tif"), run(160, "series.tif")
    print(f"ten times the frames: {many[0] / some[0]:.1f} × the time, {many[1] / some[1]:.2f} × the memory")


def r29_depth(clean: np.ndarray) -> None:
    plane = random.random((2000, 2000), np.float32)
    points = plane > 0.9999
    cells = random.random((plane.size // (95 * 55), 95 * 55), np.float32)
    for noise_percent in (1.0, 1.8, 2.5):
        H = as_measured(clean, noise_percent)
        fast, exact, matrix = Projector(H, max_error_percent=2), Projector(H), H.reshape(181 * 181, -1).T.copy()
        dense, forward, backward, set_up = fastest_seconds(
            lambda matrix=matrix: cells @ matrix,
            lambda fast=fast: fast.forward(plane),
            lambda fast=fast: fast.backward(plane),
            lambda H=H: Projector(H, max_error_percent=2),
            rounds=3,
        )
        errors = [off_percent(fast.forward(v), exact.forward(v)) for v in (plane, points)]
        errors += [off_percent(fast.backward(v), exact.backward(v)) for v in (plane, points)]
        print(
            f"noise {noise_percent} %: dense {dense:.2f} s; forward {dense / forward:.0f} ×, "
            f"backward {dense / backward:.0f} ×; "
            f"set-up {set_up:.1f} s; worst error {max(errors):.2f} %",
            flush=True,
        )


def sharpness(clean: np.ndarray) -> None:
    H, volume = as_measured(clean, 1.0), np.zeros((760, 770), np.float32)
    places = 200 + 120 * np.indices((4, 4)).reshape(2, -1).T + random.integers(-20, 20, (16, 2))
    volume[*places.T] = 1e5
    image, offsets = random.poisson(Projector(as_measured(clean, 0)).forward(volume) + 1), np.indices((31, 31)) - 15
    for iterations in (8, 40):
        found = []
        for error in (None, 2):
            result = richardson_lucy(H, image, iterations, max_error_percent=error)[..., 0]
            parts = np.array([result[row - 15 : row + 16, column - 15 : column + 16] for row, column in places])
            centres = np.einsum("kij,aij->ka", parts, offsets) / parts.sum(axis=(1, 2))[:, None]
            widths = np.sqrt(4 / np.pi * (parts > parts.max(axis=(1, 2), keepdims=True) / 2).sum(axis=(1, 2)))
            found.append((centres, widths.mean()))
        apart = np.hypot(*(found[0][0] - found[1][0]).T).max()
        print(
            f"{iterations} iterations: FWHM {found[0][1]:.2f} exact, {found[1][1]:.2f} compressed; "
            f"places within {apart:.3f} voxels"
        )


def write_r29_files(folder: Path, clean: np.ndarray) -> None:
    """Each depth is the `clean` one, with noise of its own. The true scene is therefore one plane, their sum."""
    shape = (*clean.shape[:4], 11)
    H = ComputedArray(shape, np.dtype(np.float32), lambda z, where: as_measured(clean, 1.0, z)[..., 0])
    write_npy(
        folder / "psf.npy", Psf.foreign(folder, H, None, Extras()), lambda name: (H[..., z] for z in range(11)), ""
    )
    np.save(folder / "scene.npy", scene := 1e5 * (random.random((4384, 6576), np.float32) > 0.9999).astype("f4"))
    light = Projector(clean, max_error_percent=1).forward(scene)
    tifffile.imwrite(folder / "frame.tif", random.poisson(np.maximum(light, 0) + 2).astype("u2"))


def r29_frame(folder: Path) -> None:
    write_r29_files(folder, clean := r29_psf())
    arguments = "reconstruct", folder / "psf.npy", folder / "frame.tif", "-o", folder / "volume.tif", "--overwrite"
    scene = 1e5 * (random.random((760, 770, 1), np.float32) > 0.9999)
    part = random.poisson(np.maximum(Projector(clean, max_error_percent=1).forward(scene), 0) + 2)
    count = iterations_to_match(as_measured(clean, 1.0), part, scene, 32, max_error_percent=1.2)
    now_s = measure(*arguments, "--accelerate", "--iterations", count).seconds
    few_s, more_s = (measure(*arguments, "--iterations", n, release=check_out(RELEASE, folder)).seconds for n in (2, 6))
    before_s = few_s + (more_s - few_s) * 30 / 4
    print(f"{count} iterations for 32: {before_s / now_s:.1f} × as fast as the {before_s:.0f} s extrapolated")


if __name__ == "__main__":
    if sys.argv[1:2] == ["r29"]:
        r29_frame(Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as name:
            microscope(Path(name))
        r29_depth(depth := r29_psf())
        sharpness(depth)
