"""Small text files, decoded however an editor saved them."""

import codecs
import locale
from pathlib import Path

from lfcalib import limits
from lfcalib.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(data) > limits.TEXT_BYTES:
        raise InputError(f"{path} is past the limit of {limits.TEXT_BYTES // 10**6} MB for a text file.")
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not text.strip():
            raise InputError(f"{path} is empty.")
        if "\0" not in text:
            # DOS editors end a file with Ctrl-Z.
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path} is not a text file in an encoding that can be recognised; save it as UTF-8.")


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if data.count(0) > len(data) // 4:
        return ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    # On Windows the locale names the code page that Notepad's "ANSI" stands for.
    return ["utf-8", locale.getencoding(), "cp1252"]
