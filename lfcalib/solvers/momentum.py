"""Nesterov's momentum for a multiplicative update.

Each step starts from beyond the last result, as in Biggs and Andrews (Applied Optics 36, 1766, 1997), but by a fixed
schedule, which measured better. Each correction is also raised to a power.
"""

from dataclasses import dataclass

import numpy as np

# The power is this fraction of the one at which the momentum turns unstable.
_STABLE_FRACTION = 0.975
# Momentum may not take a voxel below this fraction of its value, from where it could never come back.
_LEAST_KEPT_FRACTION = 0.1
_UPHILL_FACTOR = 1.05


@dataclass
class Momentum:
    steps: int = 0  # over which it has built up; with none, the step is a plain one
    _last_residual: float = np.inf

    def restart_if_uphill(self, squared_residual: float) -> None:
        if squared_residual > _UPHILL_FACTOR * self._last_residual:
            self.steps = min(self.steps, 1)
        self._last_residual = squared_residual

    def step(self, correction: np.ndarray, scale: float, last: np.ndarray, ahead: np.ndarray) -> None:
        """Correct `ahead` into `last`, and extrapolate into `ahead`. Fresh memory costs more than the arithmetic."""
        momentum = self.steps / (self.steps + 2)
        # NumPy's logarithm and exponential are vector code, and its power is not.
        with np.errstate(divide="ignore"):
            new = np.log(correction, out=correction)
        new *= _STABLE_FRACTION * (2 + 2 * momentum) / (1 + 2 * momentum)
        np.exp(new, out=new)
        new *= scale
        new *= ahead
        np.maximum(new + momentum * (new - last), _LEAST_KEPT_FRACTION * new, out=ahead)
        last[...] = new
