"""H′ against a plain copy of H, both allocating their result; and against other ways to compute it."""

import importlib.util
import subprocess
import sys
from functools import partial

import numpy as np
import psutil
from scipy import sparse

from lfcalib import backprojection_array
from lfcalib.arrays.backprojection import DISK_ORDER
from timing import fastest_seconds, random_psf

ORDERS = {"C": (0, 1, 2, 3, 4), "MATLAB": (4, 3, 2, 1, 0), "disk": DISK_ORDER}
# (window, nx, ny): the paper's seconds for 11 depths, in MATLAB on an i7-6700K.
TABLE_1 = {
    (89, 11, 11): 0.10,
    (177, 11, 11): 0.36,
    (287, 11, 11): 1.05,
    (507, 11, 11): 3.13,
    (91, 15, 15): 0.13,
    (121, 15, 15): 0.23,
    (211, 21, 21): 1.08,
    (249, 31, 31): 2.85,
    (311, 31, 31): 4.74,
    (307, 51, 51): 11.3,
    (181, 95, 55): 5.9,
}


def papers_algorithm(H: np.ndarray) -> np.ndarray:
    """Eqs. 4–9: a loop over the window's pixels, with all else vectorised."""

    def moves(n_s: int, n_x: int) -> list[tuple[np.ndarray, np.ndarray]]:
        alpha = np.arange(1, n_s + 1) - (n_s - n_x) // 2
        targets = (s - n_x + alpha + (n_x - 1) // 2 - (n_s - n_x) // 2 - 1 for s in range(1, n_s + 1))
        return [(to[inside], (alpha[inside] - 1) % n_x) for to in targets for inside in [(to >= 0) & (to < n_x)]]

    Ht, across = np.zeros_like(H), moves(H.shape[1], H.shape[3])
    for s, (x_new, x) in enumerate(moves(H.shape[0], H.shape[2])):
        for t, (y_new, y) in enumerate(across):
            Ht[-1 - s, -1 - t, x_new[:, None], y_new] = H[s, t, x[:, None], y]
    return Ht


def with_pyolaf(H: np.ndarray) -> np.ndarray:
    from pyolaf.lf import LFM_computeBackwardPatterns

    window, cell, patterns = H.shape[0], np.array(H.shape[2:4]), np.empty(H.shape[2:], object)
    for voxel in np.ndindex(patterns.shape):
        patterns[voxel] = sparse.csr_matrix(H[:, :, *voxel])
    reach = -(-(window // 2) // cell[0])
    centres = np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1], 0, -1) * cell
    resolution = {"Nnum": cell, "TexNnum": cell, "Nnum_half": (cell + 1) // 2, "TexNnum_half": (cell + 1) // 2}
    resolution |= {
        "texScaleFactor": [1, 1],
        "texMask": np.ones(cell),
        "usedLensletCenters": {"px": centres, "vox": centres},
    }
    result = LFM_computeBackwardPatterns(patterns, resolution, "full", [])
    return np.reshape([pattern.toarray() for pattern in result.flat], (*H.shape[2:], window, window)).transpose(
        3, 4, 0, 1, 2
    )


def over_copy(shape: tuple[int, ...], order: tuple[int, ...], rounds: int) -> tuple[float, float]:
    H = random_psf(shape, order)
    copy, ours = fastest_seconds(partial(H.copy, "K"), partial(backprojection_array, H), rounds=rounds)
    return ours / copy, ours


def main() -> None:
    for name, order in ORDERS.items():
        print(f"R29 depth, {name} order: {over_copy((181, 181, 95, 55, 1), order, 9)[0]:.2f} × a copy", flush=True)
    print(f"\n| Window | Cell | Depths | {' | '.join(ORDERS)} | MATLAB order, s | numpy, s | Paper, s |")
    for (window, nx, ny), papers_s in TABLE_1.items():
        depth_bytes = 4 * window**2 * nx * ny
        shape = (window, window, nx, ny, min(11, int(psutil.virtual_memory().available / 2.6 / depth_bytes)))
        results = {name: over_copy(shape, order, 9 if depth_bytes < 1e8 else 3) for name, order in ORDERS.items()}
        (numpy_s,) = fastest_seconds(partial(papers_algorithm, random_psf(shape)), rounds=1)
        ratios = " | ".join(f"{ratio:.2f}" for ratio, _ in results.values())
        times = f"{results['MATLAB'][1]:.3f} | {numpy_s:.2f} | {papers_s}"
        print(f"| {window} | {nx} × {ny} | {shape[4]} | {ratios} | {times} |", flush=True)
    H = random_psf((21, 21, 5, 5, 2))
    assert np.array_equal(papers_algorithm(H), backprojection_array(H, edges="paper"))
    if importlib.util.find_spec("pyolaf"):
        theirs, ours = fastest_seconds(
            partial(with_pyolaf, H), partial(backprojection_array, H, edges="paper"), rounds=1
        )
        is_same = np.array_equal(with_pyolaf(H), backprojection_array(H, edges="paper"))
        print(f"\npyolaf at {H.shape}: {theirs:.1f} s, {theirs / ours:,.0f} × ours; the same result: {is_same}")
    show_help = partial(subprocess.run, [sys.executable, "-m", "lfcalib", "--help"], capture_output=True, check=True)
    print(f"lfcalib --help: {fastest_seconds(show_help)[0]:.2f} s")


if __name__ == "__main__":
    main()
