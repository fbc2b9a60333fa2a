"""The planes of a volume that is too large to hold in memory."""

from pathlib import Path

import numpy as np

from lfcalib.files.access import writing


class PlanesOnDisk:
    def __init__(self, folder: Path, count: int) -> None:
        self._paths = [folder / f"{z}.npy" for z in range(count)]

    def __getitem__(self, z: int) -> np.ndarray:
        return np.load(self._paths[z])

    def __setitem__(self, z: int, plane: np.ndarray) -> None:
        with writing(self._paths[z]):
            np.save(self._paths[z], plane)
