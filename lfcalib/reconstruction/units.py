"""What a volume's values count."""

from lfcalib.errors import InputError
from lfcalib.files.calibration_reader import read_source
from lfcalib.files.psf import Psf
from lfcalib.reconstruction.job import Job


def unit_and_scale(psf: Psf, job: Job) -> tuple[str, float]:
    """Return the unit of a voxel's value, and the factor that takes the solver's values to it."""
    if not psf.is_measured:
        if job.is_absolute:
            raise InputError(f"--absolute needs a calibration from `lfcalib run`, and {psf.path.name} is none.")
        # A computed pattern holds fractions of the light that the main lens catches.
        return "counts" if psf.optics_toml else "counts per unit of H", 1.0
    exposure_s, power_w = read_source(psf.path)
    if not job.is_absolute:
        return f"calibration sources × the frame's exposure / {exposure_s:g} s", 1.0
    if not job.exposure_s:
        raise InputError("--absolute needs the frames' exposure: give --exposure SECONDS.")
    return "W" if power_w else "calibration sources", (power_w or 1.0) * exposure_s / job.exposure_s
