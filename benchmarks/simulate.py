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

_DEPTHS_UM = -6, 6, 3


def optics(folder: Path, z_mm: list[float]) -> Path:
    tables = {
        "wavelength_nm": 520,
        "objective": {"magnification": 40, "numerical_aperture": 0.8},
        "array": {"pitch_um": 100, "focal_length_um": 2500, "gap_um": 2500},
        "sensor": {"pixel_um": 100 / 11},
        "depths": {"z_mm": z_mm},
    }
    (path := folder / f"{len(z_mm)} depths.toml").write_text(tomli_w.dumps(tables))
    return path


def pyolaf_seconds(folder: Path) -> float:
    """Its H and H′, without its start-up and its search for the lens grid."""
    import yaml
    from pyolaf import geometry, lf

    settings = {
        "gridType": "reg",
        "focus": "single",
        "plenoptic": 1,
        "uLensMask": 1,
        "M": 40,
        "NA": 0.8,
        "ftl": 200_000,
    }
    settings |= {
        "fm": 2500,
        "tube2mla": 0,
        "mla2sensor": 0,
        "lensPitch": 100,
        "pixelPitch": 100 / 11,
        "WaveLength": 0.52,
        "n": 1,
    }
    (folder / "olaf.yaml").write_text(yaml.safe_dump(settings))
    wave = np.cos(np.pi * (np.arange(440) - 5) / 11) ** 2
    with contextlib.redirect_stdout(io.StringIO()):
        camera = geometry.LFM_setCameraParams(folder / "olaf.yaml", 11)
        centres, resolution, *_ = geometry.LFM_computeGeometryParameters(
            camera, np.outer(wave, wave), _DEPTHS_UM[:2], _DEPTHS_UM[2], 11, False
        )
        started = time.perf_counter()
        lf.LFM_computeLFMatrixOperators(camera, resolution, centres)
    return time.perf_counter() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for depths in (5, 5, 50, 500):
            cost = measure(
                "simulate",
                optics(folder, np.linspace(-0.006, 0.006, depths).tolist()),
                "-o",
                folder / "psf.h5",
                "--overwrite",
            )
            if depths == 5:
                ours_s = cost.seconds
        if find_spec("pyolaf"):
            theirs_s = pyolaf_seconds(folder)
            print(f"pyolaf takes {theirs_s:.0f} s for 5 depths: {theirs_s / ours_s:.0f} × our whole command")


if __name__ == "__main__":
    main()
