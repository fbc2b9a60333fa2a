"""Giving a raw image the treatment that the calibration's frames had."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfcalib.errors import InputError
from lfcalib.files.calibration_reader import Imaging, read_imaging
from lfcalib.files.images.single import read_image, require_sensor_size
from lfcalib.files.psf import Psf
from lfcalib.geometry.dark import DarkFrame
from lfcalib.geometry.rectification import Rectification
from lfcalib.geometry.region import Region


@dataclass(frozen=True)
class Scene:
    image: np.ndarray  # rectified; pixel (0, 0) is a corner of a cell
    seen: np.ndarray  # the pixels that lie on the sensor
    wanted: tuple[slice, slice]  # the region asked for; the rest is margin
    first_voxel: np.ndarray  # of `wanted`, in the calibration's rectified pixels
    rectification: Rectification


def prepare_scene(psf: Psf, image_path: Path, region: Region | None, exposure_s: float | None) -> Scene:
    """With a PSF that holds no rectification, the image must be rectified already and start at a cell's corner."""
    raw, cell = read_image(image_path), np.array(psf.H.shape[2:4])
    size = raw.shape[0], raw.shape[1]
    imaging = read_imaging(psf.path) or Imaging(
        size, None, Rectification.by_hand((psf.H.shape[2], psf.H.shape[3]), cell // 2, 1), DarkFrame.none(size)
    )
    require_sensor_size(raw, imaging.sensor_px, image_path)
    whole, rectification = Region(0, 0, *size), imaging.rectification
    region = region or whole
    if min(region[2:]) < 1 or not whole.contains(region):
        raise InputError(
            f"The region {','.join(map(str, region))} (top, left, height, "
            f"width) is not inside the {size[0]} × {size[1]} image."
        )

    # Sources up to half a window outside light the region's pixels, and its own light falls as far.
    first, last = _rectified_bounds(rectification, region)
    limits, margin = _rectified_bounds(rectification, whole), np.array(psf.H.shape[:2]) // 2
    low = np.maximum(first - margin, limits[0]) // cell * cell
    rows, columns = np.minimum(last + margin, limits[1]) - low + 1
    clean = imaging.dark_free(raw, whole, imaging.reference_exposure_s if exposure_s is None else exposure_s)
    image = rectification.cut(clean, (0, 0), low, (rows, columns))
    coverage = rectification.cut(np.ones(size, np.float32), (0, 0), low, (rows, columns))
    seen = coverage > 0.98 * abs(np.linalg.det(rectification.matrix))
    wanted = slice(first[0] - low[0], last[0] - low[0] + 1), slice(first[1] - low[1], last[1] - low[1] + 1)
    return Scene(image, seen, wanted, first, rectification)


def _rectified_bounds(rectification: Rectification, region: Region) -> tuple[np.ndarray, np.ndarray]:
    corners = [
        (row, column)
        for row in (region.top, region.top + region.height - 1)
        for column in (region.left, region.left + region.width - 1)
    ]
    rectified = np.round(rectification.from_sensor(corners)).astype(int)
    return rectified.min(axis=0), rectified.max(axis=0)
