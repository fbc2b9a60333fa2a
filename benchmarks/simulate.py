"""`simulate` against the number of depths, and beside pyolaf on the same optics if that is installed."""

import contextlib
import io
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tomli_w

from commands import measure
from lfcalib.export.simulate import simulate
from lfcalib.optics.description import Optics, find_optics, load_optics
from timing import fastest_seconds


def small_optics(folder: Path, depths: int) -> Path:
    tables = {
        "wavelength_nm": 520,
        "objective": {"magnification": 40, "numerical_aperture": 0.8},
        "array": {"pitch_um": 100, "focal_length_um": 2500, "gap_um": 2500},
        "sensor": {"pixel_um": 100 / 11},
        "depths": {"z_mm": np.linspace(-0.006, 0.006, depths).tolist()},
    }
    (path := folder / f"{depths} depths.toml").write_text(tomli_w.dumps(tables))
    return path


def pyolaf_seconds(optics: Optics, folder: Path) -> float:
    """Its H and H′, without its start-up and its search for the lens grid. It takes one sample per pixel."""
    import yaml
    from pyolaf import geometry, lf

    lens, array, cell = optics.objective, optics.array, optics.rectification.cell[0]
    settings = {"gridType": "reg", "focus": "single", "plenoptic": 1, "uLensMask": 1, "tube2mla": 0, "mla2sensor": 0}
    settings |= {"M": lens.magnification, "NA": lens.numerical_aperture, "n": lens.refractive_index, "ftl": 200_000}
    settings |= {"fm": array.focal_length_um[0], "lensPitch": array.pitch_um, "pixelPitch": array.pitch_um / cell}
    (folder / "olaf.yaml").write_text(yaml.safe_dump(settings | {"WaveLength": optics.wavelength_nm / 1e3}))
    wave = np.cos(np.pi * (np.arange(40 * cell) - cell // 2) / cell) ** 2
    z_um = [round(1e3 * z) for z in optics.depths.z_mm]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        camera = geometry.LFM_setCameraParams(folder / "olaf.yaml", cell)
        centres, resolution, *_ = geometry.LFM_computeGeometryParameters(
            camera, np.outer(wave, wave), (z_um[0], z_um[-1]), z_um[1] - z_um[0], cell, False
        )
        started = time.perf_counter()
        lf.LFM_computeLFMatrixOperators(camera, resolution, centres)
    return time.perf_counter() - started


def beside_pyolaf(path: Path, folder: Path) -> None:
    optics, output = load_optics(path), folder / "psf.h5"
    command_s = min(measure("simulate", path, "-o", output, "--overwrite").seconds for _ in range(2))
    converged_s, coarse_s = fastest_seconds(
        lambda: simulate(optics, output, overwrite=True),
        lambda: simulate(optics.model_copy(update={"oversampling": 1}), output, overwrite=True),
        rounds=2,
    )
    theirs_s = pyolaf_seconds(optics, folder)
    print(
        f"pyolaf takes {theirs_s:.0f} s. Without start-up, we are {theirs_s / coarse_s:.0f} × as fast at its sampling "
        f"and {theirs_s / converged_s:.0f} × when converged; the whole command is {theirs_s / command_s:.0f} ×",
        flush=True,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for depths in (5, 50, 500):
            measure("simulate", small_optics(folder, depths), "-o", folder / "psf.h5", "--overwrite")
        if find_spec("pyolaf"):
            for path in (small_optics(folder, 5), find_optics("microscope-60x")):
                beside_pyolaf(path, folder)


if __name__ == "__main__":
    main()
