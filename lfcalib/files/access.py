"""Reading and writing files so that every failure has a plain message, and none leaves half a file."""

import errno
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lfcalib.errors import DiskError, InputError, LfcalibError

_SPARE_DISK_BYTES = 16 * 2**20


def first_bytes(path: Path, count: int = 520) -> bytes:
    try:
        with path.open("rb") as file:
            head = file.read(count)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if not head:
        raise InputError(f"{path} is empty.")
    return head


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """The libraries behind the readers raise every kind of exception on a damaged file."""
    try:
        yield
    except (LfcalibError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is truncated, damaged or not a valid {kind}: {error}") from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror or error
        raise DiskError(f"Cannot write {path}: {cause}.") from error


def require_writable(path: Path, overwrite: bool, *inputs: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write.")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path} is also the input; choose another name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite to replace it.")
    if not path.absolute().parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist.")


def free_bytes(path: Path) -> int:
    return shutil.disk_usage(path.absolute().parent).free


def require_space(path: Path, needed_bytes: int) -> None:
    free = free_bytes(path)
    if free < needed_bytes + _SPARE_DISK_BYTES:
        raise DiskError(f"{path} needs {size_text(needed_bytes)} of disk space, but only {size_text(free)} is free.")


def size_text(size_bytes: float) -> str:
    return f"{size_bytes / 1e9:.1f} GB" if size_bytes >= 1e9 else f"{size_bytes / 1e6:.0f} MB"


@contextmanager
def whole_or_nothing(path: Path) -> Iterator[Path]:
    """Yield a name to write under. It becomes `path` once it is complete and on disk, or else is removed."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with writing(path):
            yield partial
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            _replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(partial: Path, path: Path) -> None:
    # Windows refuses while a reader or a virus scanner has either file open.
    for wait_s in (0.1, 0.4, 1.5):
        try:
            partial.replace(path)
            break
        except PermissionError:
            time.sleep(wait_s)
    else:
        partial.replace(path)
    # The new name must survive a power cut too. Windows cannot open a folder, and does not need to.
    with suppress(OSError):
        folder = os.open(path.absolute().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
