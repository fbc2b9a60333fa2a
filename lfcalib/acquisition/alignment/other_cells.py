"""Fresh frames from other cells, for the proof and for the check-up's short form of it."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from lfcalib.acquisition.alignment.window_reader import Window, WindowReader
from lfcalib.geometry.aliasing import aliased_shares, resampling_share
from lfcalib.geometry.steps import DepthGeometry

# Further out, the optics themselves begin to change. Small cells may go further, to find pixels that lie alike.
_NEAR_CELLS, _MOST_CELLS, _NEAR_PX = 3, 5, 80
# Squared relative L2 that is worth paying in resampling: to stay one cell nearer, and to try another turn of a screw.
_COST_OF_DISTANCE, _COST_OF_REPEATING = 0.004**2, 0.004**2
# An axis that stays where it was is not tested at all, so it counts as repeated from the start.
_REPEATS_OF_STANDING_STILL = 4
_LIT_SHARE_OF_PEAK = 0.05
# A few dozen lit pixels give their noise only to this factor.
_NOISE_ALLOWANCE = 2.0


@dataclass(frozen=True)
class Pair:
    """Two windows from one place."""

    looks: np.ndarray  # (2, ns, nt)
    aliased_shares: np.ndarray
    noise_share: float  # of the two windows' difference: the part that the sensor's noise can explain
    is_saturated: bool


@dataclass
class OtherCells:
    """`geometry` must hold the true steps. Voxels need not be whole."""

    reader: WindowReader
    geometry: DepthGeometry
    shape: tuple[int, ...]
    exposure_s: float
    _aliased: list[np.ndarray] = field(default_factory=list)
    _repeats: Counter[tuple[int, int]] = field(default_factory=Counter)

    def look(self, voxel: np.ndarray, source_off_voxels: np.ndarray | float = 0.0, count: int = 1) -> Window:
        position_mm = self.geometry.position_mm(voxel + source_off_voxels - self.reader.rectification.centre)
        stop = self.reader.stop_at(self.geometry, np.clip(position_mm[:2], *np.transpose(self.reader.rig.travel[:2])))
        return self.reader.window(stop, voxel, self.shape, self.exposure_s, count)

    def pair(self, voxel: np.ndarray) -> Pair:
        windows = self.look(voxel), self.look(voxel)
        first, second = (self.reader.corrected(window.shot, window.shot.region) for window in windows)
        self._aliased.append(aliased_shares(first, second) * self.reader.rectification.resampled)
        return Pair(
            np.array([window.values for window in windows]),
            self._aliased[-1],
            self._noise_share(windows),
            windows[0].is_saturated,
        )

    def whole_cells(self) -> np.ndarray:
        """Shifts (n, 2) in voxels to the cells nearby."""
        cell = np.array(self.reader.rectification.cell)
        rows, columns = np.clip(_NEAR_PX // cell, _NEAR_CELLS, _MOST_CELLS)
        cells = np.mgrid[-rows : rows + 1, -columns : columns + 1].reshape(2, -1).T
        return cells[cells.any(axis=1)] * cell

    def choose(self, voxel: np.ndarray, shifts_voxels: np.ndarray) -> np.ndarray | None:
        """A shift within reach: near, unlike those before, and to where the sensor's pixels lie as in the cell."""
        keys = [list(enumerate(np.abs(shift).round().astype(int).tolist())) for shift in shifts_voxels]
        repeats = [
            sum(self._repeats[key] + _REPEATS_OF_STANDING_STILL * (key[1] == 0) for key in both) for both in keys
        ]
        cost = _COST_OF_REPEATING * np.array(repeats)
        cost += _COST_OF_DISTANCE * np.square(shifts_voxels / self.reader.rectification.cell).sum(axis=1)
        # Until a frame has shown how sharp the spots are, they are taken to be very sharp.
        cost += self.resampling(np.mean(self._aliased or [np.full((2, 2), 0.01)], axis=0), shifts_voxels)[:, 0]
        # Opposite shifts cost the same, and take turns.
        cost += 1e-12 * np.sign(shifts_voxels @ (1, 0.01)) * (-1) ** (self._repeats.total() // 2)
        for k in np.argsort(cost):
            if self.reader.can_reach(self.geometry, voxel + shifts_voxels[k], self.shape):
                self._repeats.update(keys[k])
                return shifts_voxels[k]
        return None

    def resampling(self, aliased: np.ndarray, shifts_voxels: np.ndarray) -> np.ndarray:
        return resampling_share(aliased, shifts_voxels @ self.reader.rectification.matrix.T)

    def _noise_share(self, windows: tuple[Window, Window]) -> float:
        imaging, noise = self.reader.imaging, self.reader.noise
        first, second = (
            imaging.dark_free(w.shot.frame, w.shot.region, w.shot.exposure_s).astype(float) for w in windows
        )
        is_lit = first + second > _LIT_SHARE_OF_PEAK * (first + second).max()
        if noise is None or not is_lit.any():
            return 1.0
        first, second = first[is_lit], second[is_lit]
        change = second - first * second.sum() / (first.sum() or 1)
        expected = (2 * noise.read_variance + noise.variance_per_count * (first + second)).sum()
        return min(1.0, float(_NOISE_ALLOWANCE * expected / (change @ change + 1e-30)))


def scattered_voxels(cell: tuple[int, int], count: int) -> np.ndarray:
    """Evenly over the cell, and on as many different lines as can be."""
    golden = (np.sqrt(5) - 1) / 2
    places = np.column_stack([(np.arange(count) + 0.5) / count, (0.2 + golden * np.arange(count)) % 1])
    return (places * cell).astype(int)
