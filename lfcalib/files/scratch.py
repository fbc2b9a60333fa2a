"""Arrays that are too large to hold in memory together."""

import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np

from lfcalib.files.access import writing


class ArraysOnDisk:
    """Arrays of one shape, by index, in a file beside `output`. The system removes it even if the process is killed."""

    def __init__(self, output: Path) -> None:
        self._output, self._lock = output, threading.Lock()
        with writing(output):
            self._file = tempfile.TemporaryFile(dir=output.absolute().parent)  # noqa: SIM115

    def __getitem__(self, index: int) -> np.ndarray:
        array = np.empty(self._shape, self._dtype)
        with self._lock:
            self._file.seek(index * array.nbytes)
            self._file.readinto(array.data.cast("B"))
        return array

    def __setitem__(self, index: int, array: np.ndarray) -> None:
        self._shape, self._dtype = array.shape, array.dtype
        with self._lock, writing(self._output):
            self._file.seek(index * array.nbytes)
            self._file.write(np.ascontiguousarray(array).data.cast("B"))
            self._file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):
            self._file.close()
