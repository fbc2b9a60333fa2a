"""`--auto` against the last release's best settings, on cells and shells whose truth is known.

The frames come from optics that differ from the data sheet, at three depths for each that is reconstructed.
"""

import tempfile
from pathlib import Path

import numpy as np
import tifffile

import lfcalib
from commands import check_out, measure
from lfcalib.optics.description import optics_from_tables
from lfcalib_drivers.simulated.samples import sample_density
from real_frames import microscope
from reconstruction import off_percent

RELEASE = "0c6ad47"
SHEET = microscope(520, 40, 0.8, 1.33, 100, 2500, 6.5, range(-12, 13, 3))
SETTINGS = ("--iterations 8", "--iterations 20 --anti-alias", "--iterations 20 --accelerate --anti-alias")
_INNER = np.s_[30:-30, 30:-30]


def main(folder: Path) -> None:
    tables = SHEET.with_depths(np.arange(-13, 14) / 1e3).model_dump()
    tables["objective"] |= {"numerical_aperture": 0.745, "apodisation": 0.25}
    tables["sensor"]["blur_px"] = 0.6
    true = optics_from_tables(tables | {"diffraction": "scalar", "aberrations": {"spherical": 0.05}})
    projector, across = lfcalib.Projector(lfcalib.simulate(true).H, max_error_percent=0.3), np.linspace(-1, 1, 450)
    (folder / "sheet.toml").write_text(SHEET.to_toml())
    arguments = "reconstruct", folder / "sheet.toml", folder / "raw.tif", "--dark", 100, "--overwrite", "-o"
    for name in ("cells", "shells"):
        # The seed is not the one that the method was developed on.
        sample = sample_density(name, seed=1)(np.linspace(-1, 1, 27), across[:, None, None], across[:, None])
        light = np.maximum(projector.forward(sample)[_INNER], 0)
        frame = np.random.default_rng(0).poisson(1500 * light / light.max()) + 100
        tifffile.imwrite(folder / "raw.tif", frame.astype("u2"))
        truth, errors = sample[_INNER].reshape(390, 390, 9, 3).sum(axis=3).transpose(2, 0, 1), []
        for options, release in [("--auto", None), *((text, check_out(RELEASE, folder)) for text in SETTINGS)]:
            measure(*arguments, folder / "v.tif", *options.split(), release=release)
            volume = tifffile.imread(folder / "v.tif")
            errors.append(off_percent(volume * np.vdot(volume, truth) / np.vdot(volume, volume), truth))
        print(
            f"{name}: {errors[0]:.0f} % off, {errors[0] / min(errors[1:]):.2f} times the best of {np.round(errors[1:])}"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
