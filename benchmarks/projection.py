"""The exact projection against one FFT convolution per voxel of the cell."""

import numpy as np
from scipy.signal import fftconvolve

from lfcalib import Projector
from timing import fastest_seconds

# In a row, as deconvolution makes them.
_CALLS = 5


def per_voxel_fft(H: np.ndarray, volume: np.ndarray) -> np.ndarray:
    (nx, ny), image = H.shape[2:4], np.zeros(volume.shape[:2], np.float32)
    for x, y in np.ndindex(nx, ny):
        comb = np.zeros_like(image)
        comb[x::nx, y::ny] = volume[x::nx, y::ny, 0]
        image += fftconvolve(comb, H[:, :, x, y, 0], "same")
    return image


def against_fft(window: int, cell: tuple[int, int], size: tuple[int, int]) -> None:
    random = np.random.default_rng(0)
    H, volume = random.random((window, window, *cell, 1), np.float32), random.random((*size, 1), np.float32)
    projector, reference = Projector(H), per_voxel_fft(H, volume)
    difference = np.abs(projector.forward(volume) - reference).max() / reference.max()
    slow, forward, backward, set_up = fastest_seconds(
        lambda: per_voxel_fft(H, volume),
        lambda: [projector.forward(volume) for _ in range(_CALLS)],
        lambda: [projector.backward(reference) for _ in range(_CALLS)],
        lambda: Projector(H),
    )
    forward, backward = forward / _CALLS, backward / _CALLS
    print(
        f"window {window}, cell {cell}, image {size}: FFT {slow:.2f} s; forward {slow / forward:.0f}× and backward "
        f"{slow / backward:.0f}× as fast; a new H takes {set_up * 1e3:.0f} ms; results differ by {difference:.0e}"
    )


def main() -> None:
    against_fft(121, (15, 15), (600, 600))
    against_fft(71, (33, 19), (495, 494))


if __name__ == "__main__":
    main()
