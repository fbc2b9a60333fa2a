import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from lfcalib import InputError
from lfcalib.files.images.single import read_image

BYTES = np.random.default_rng(0).integers(0, 256, (30, 41), np.uint8)
WORDS = np.random.default_rng(0).integers(0, 65536, (30, 41), np.uint16)


def colour(image, planes=3):
    return np.dstack([image] * 3 + [np.full_like(image, 255)] * (planes - 3))


def tiff(image, **options):
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, image, **options)
    return buffer.getvalue()


def pillow(image, kind, mode=None):
    buffer = io.BytesIO()
    Image.fromarray(image).convert(mode or Image.fromarray(image).mode).save(buffer, kind)
    return buffer.getvalue()


SAVED = {
    "plain.tif": (tiff(WORDS), WORDS),
    "BIG ENDIAN.TIFF": (tiff(WORDS, byteorder=">"), WORDS),
    "bigtiff.tif": (tiff(WORDS, bigtiff=True), WORDS),
    "lzw.tif": (tiff(WORDS, compression="lzw"), WORDS),
    "deflate.tif": (tiff(WORDS, compression="zlib", predictor=True), WORDS),
    "packbits.tif": (tiff(BYTES, compression="packbits"), BYTES),
    "float.tif": (tiff(WORDS.astype("f4")), WORDS),
    "imagej.tif": (tiff(WORDS, imagej=True), WORDS),
    "inverted.tif": (tiff(255 - BYTES, photometric="miniswhite"), BYTES),
    "rgb.tif": (tiff(colour(WORDS), photometric="rgb"), WORDS),
    "planar.tif": (tiff(np.array([WORDS] * 3), photometric="rgb", planarconfig="separate"), WORDS),
    "grey.PNG": (pillow(BYTES, "png"), BYTES),
    "deep.png": (pillow(WORDS, "png"), WORDS),
    "deep rgba.png": (imagecodecs.png_encode(colour(WORDS, 4)), WORDS),
    "alpha.png": (pillow(BYTES, "png", "LA"), BYTES),
    "palette.png": (pillow(BYTES, "png", "P"), BYTES),
    "grey.BMP": (pillow(BYTES, "bmp"), BYTES),
    "rgb.bmp": (pillow(colour(BYTES), "bmp"), BYTES),
    "rgba.bmp": (pillow(colour(BYTES, 4), "bmp"), BYTES),
    "misnamed é.tif": (pillow(BYTES, "png"), BYTES),
}
HUGE_HEADER = b"IHDR" + struct.pack(">IIBBBBB", 50_000, 50_000, 8, 0, 0, 0, 0)
GREY_PNG = SAVED["grey.PNG"][0]
REFUSED = {
    "is empty": b"",
    "not a TIFF": b"rows,columns",
    "JPEG": pillow(BYTES, "jpeg"),
    "truncated, damaged": tiff(WORDS)[:900],
    "damaged": GREY_PNG[:400],
    "stack of several": tiff(np.array([WORDS] * 5)),
    "NaN": tiff(WORDS * np.nan),
    "past the limit": GREY_PNG[:12] + HUGE_HEADER + struct.pack(">I", zlib.crc32(HUGE_HEADER)) + GREY_PNG[33:],
}


@pytest.mark.parametrize("name", SAVED)
def test_counts_are_the_same_however_the_image_was_saved(tmp_path, name):
    (tmp_path / name).write_bytes(SAVED[name][0])
    assert np.array_equal(read_image(tmp_path / name), SAVED[name][1])


def test_true_colour_is_averaged_with_a_warning(tmp_path):
    (tmp_path / "colour.png").write_bytes(pillow(np.dstack([BYTES, BYTES * 0, BYTES * 0]), "png"))
    with pytest.warns(UserWarning, match="in colour"):
        assert np.allclose(read_image(tmp_path / "colour.png"), BYTES / 3)


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_image_is_refused_with_its_cause(tmp_path, cause):
    (tmp_path / "image.tif").write_bytes(REFUSED[cause])
    with pytest.raises(InputError, match=cause):
        read_image(tmp_path / "image.tif")
