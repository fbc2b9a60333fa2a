"""The frames of a recording: one file, or a folder with a file for each frame."""

import re
import threading
import warnings
from collections import Counter
from pathlib import Path
from typing import Self

import numpy as np

from lfcalib import limits
from lfcalib.errors import InputError
from lfcalib.files.images.formats import IMAGE_SUFFIXES, open_frames
from lfcalib.files.images.single import read_image


def is_image_name(name: str) -> bool:
    """Hidden files are left out: macOS puts one beside each file on a foreign disk."""
    return name.lower().endswith(IMAGE_SUFFIXES) and not name.startswith(".")


def natural_key(name: str) -> tuple[list[str | int], str]:
    """frame2 comes before Frame10."""
    parts = re.split(r"([0-9]+)", Path(name).stem.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


class Series:
    """`others` are files that may lie in the folder without being frames, such as the white image."""

    def __init__(self, path: Path, others: tuple[Path, ...] = ()) -> None:
        self.path = path
        self._stack = None if path.is_dir() else open_frames(path)
        self.files = [path] if self._stack else _frame_files(path, others)
        self._one_reader = threading.Lock()

    def __len__(self) -> int:
        return self._stack.count if self._stack else len(self.files)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._stack:
            self._stack.close()

    @property
    def is_single_image(self) -> bool:
        return self._stack is not None and len(self) == 1

    def name(self, index: int) -> str:
        if self._stack is None:
            return str(self.files[index])
        return str(self.path) if len(self) == 1 else f"frame {index} of {self.path}"

    def frame(self, index: int) -> np.ndarray:
        with self._one_reader:
            return self._stack.frame(index) if self._stack else read_image(self.files[index])


def _frame_files(folder: Path, others: tuple[Path, ...]) -> list[Path]:
    apart = {other.resolve() for other in others}
    try:
        files = [path for path in folder.iterdir() if is_image_name(path.name) and not path.is_dir()]
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from error
    files = sorted((path for path in files if path.resolve() not in apart), key=lambda path: natural_key(path.name))
    if not files:
        raise InputError(f"The folder {folder} holds no image ({', '.join(IMAGE_SUFFIXES[:-2])}).")
    limits.require_frame_count(len(files), str(folder))
    patterns = [re.sub(r"[0-9]+", "#", path.stem.casefold()) for path in files]
    usual, count = Counter(patterns).most_common(1)[0]
    if 1 < count < len(files):
        odd = [path.name for path, pattern in zip(files, patterns, strict=True) if pattern != usual]
        warnings.warn(f"Named unlike the rest of {folder}, but taken as frames: {', '.join(odd[:5])}.", stacklevel=1)
    return files
