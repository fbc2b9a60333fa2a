"""Which frames of a series are safe on disk."""

import re
import threading
from pathlib import Path

from lfcalib.files.access import writing
from lfcalib.files.durable import sync


class Journal:
    """A line per finished frame, with the checksum of its raw frame. A torn line counts for nothing."""

    def __init__(self, output: Path) -> None:
        self.path, self._lock = output.with_name(f"{output.name}.progress"), threading.Lock()

    def finished(self) -> dict[int, int]:
        lines = re.findall(rb"^frame (\d{1,9}) from (\d{1,10}) done$", self.path.read_bytes(), re.MULTILINE)
        return {int(frame): int(checksum) for frame, checksum in lines}

    def begin(self) -> None:
        self._append("Frames that `lfcalib reconstruct --resume` need not do again.")

    def mark(self, frame: int, checksum: int) -> None:
        self._append(f"frame {frame} from {checksum} done")

    def _append(self, line: str) -> None:
        with self._lock, writing(self.path), self.path.open("ab") as file:
            file.write(f"\n{line}\n".encode())
            file.flush()
            sync(file.fileno())
