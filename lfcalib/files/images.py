"""Camera images from TIFF, PNG, BMP and NumPy files, as one plane of counts."""

import logging
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import BmpImagePlugin, PngImagePlugin

from lfcalib import limits
from lfcalib.errors import InputError
from lfcalib.files.access import first_bytes, reading

# tifffile logs a damaged file's details before it raises; the user gets one message.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_image(path: Path) -> np.ndarray:
    """The file's content decides its format, not its name. Counts are never rescaled."""
    head = first_bytes(path)
    readers = {b"II": _read_tiff, b"MM": _read_tiff, b"\x89PNG": _read_png, b"BM": _read_bmp, b"\x93NUMPY": _read_npy}
    reader = next((reader for mark, reader in readers.items() if head.startswith(mark)), None)
    if reader is None:
        lossy = " JPEG changes the counts, so save the frame again in one of those." if head[:2] == b"\xff\xd8" else ""
        raise InputError(f"{path} is not a TIFF, PNG, BMP or .npy image.{lossy}")
    with reading(path, "image"):
        image = _one_plane(reader(path), path)
    if image.dtype.kind == "f" and not np.isfinite(image).all():
        raise InputError(f"{path} holds NaN or infinity.")
    return image.astype(image.dtype.newbyteorder("="), copy=False)


def require_sensor_size(image: np.ndarray, sensor_px: tuple[int, ...], name: object) -> None:
    if image.shape != tuple(sensor_px):
        raise InputError(
            f"{name} has {image.shape[0]} × {image.shape[1]} pixels (rows × columns), "
            f"but the sensor has {sensor_px[0]} × {sensor_px[1]}. Use a whole, unbinned frame of this camera."
        )


def _read_tiff(path: Path) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        pages = [page for page in file.pages[:8] if not getattr(page, "is_reduced", False)]
        page = pages[0].aspage()
        if len(pages) > 1:
            raise InputError(f"{path} is a stack of several images; save the one frame that is meant.")
        limits.require_image_size(
            (page.imagelength, page.imagewidth, page.imagedepth, -(-page.samplesperpixel // 4)), str(path)
        )
        image = page.asarray()
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and image.dtype.kind == "u":
            image = (2**page.bitspersample - 1) - image
        # A palette in a TIFF is a display table, as ImageJ writes it; the indices are the counts.
        return np.moveaxis(image, 0, -1) if page.axes.startswith("S") else image


def _read_png(path: Path) -> np.ndarray:
    with PngImagePlugin.PngImageFile(path) as header:
        limits.require_image_size(header.size[::-1], str(path))
        header.verify()
    # Pillow would cut 16-bit colour to 8 bits.
    return imagecodecs.png_decode(path.read_bytes())


def _read_bmp(path: Path) -> np.ndarray:
    with BmpImagePlugin.BmpImageFile(path) as image:
        limits.require_image_size(image.size[::-1], str(path))
        return np.asarray(image.convert("RGB") if image.mode == "P" else image)


def _read_npy(path: Path) -> np.ndarray:
    image = np.load(path, mmap_mode="r", allow_pickle=False)
    limits.require_image_size(image.shape, str(path))
    return np.array(image)


def _one_plane(image: np.ndarray, path: Path) -> np.ndarray:
    if image.ndim == 3 and image.shape[2] <= 4:
        colours = image[..., : 3 if image.shape[2] >= 3 else 1]
        if (colours == colours[..., :1]).all():
            image = colours[..., 0]
        else:
            warnings.warn(f"{path} is in colour; the mean of red, green and blue is used.", stacklevel=3)
            image = colours.mean(axis=2, dtype=np.float32)
    if image.ndim != 2 or image.size == 0 or image.dtype.kind not in "biuf":
        raise InputError(f"{path} is not one image: it holds {image.dtype} of shape {image.shape}.")
    return image
