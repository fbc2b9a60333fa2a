import itertools
import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

import lfcalib
from lfcalib import backprojection_array
from support import shared

odd = st.integers(0, 5).map(lambda half: 2 * half + 1)
side, depths = st.integers(1, 7), st.integers(1, 3)
shapes = st.tuples(odd, odd, side, side, depths)


def sample(shape, seed=0):
    """Whole numbers, so that sums are exact."""
    return np.random.default_rng(seed).integers(1, 100, shape).astype(float)


def by_the_contract(H):
    ns, nt, nx, ny = H.shape[:4]
    s, t, x, y = np.ogrid[:ns, :nt, :nx, :ny]
    return H[ns - 1 - s, nt - 1 - t, (x + s - ns // 2) % nx, (y + t - nt // 2) % ny]


def by_the_paper(H):
    """Eqs. 4–9 as printed, counting from 1."""

    def assignments(n_s, n_x):
        for s, m in itertools.product(range(1, n_s + 1), repeat=2):
            alpha = m - math.floor((n_s - n_x) / 2)
            if alpha > n_x:
                x = alpha - math.floor((alpha - 1) / n_x) * n_x
            elif alpha <= 0:
                x = alpha + math.ceil((1 - alpha) / n_x) * n_x
            else:
                x = alpha
            x_new = s - n_x + alpha + math.floor((n_x - 1) / 2) - math.floor((n_s - n_x) / 2)
            s_new = n_s - s + n_s % 2
            if 0 < x_new <= n_x and s_new > 0:
                yield s_new - 1, x_new - 1, s - 1, x - 1

    Ht = np.zeros_like(H)
    for s_new, x_new, s, x in assignments(H.shape[0], H.shape[2]):
        for t_new, y_new, t, y in assignments(H.shape[1], H.shape[3]):
            Ht[s_new, t_new, x_new, y_new] = H[s, t, x, y]
    return Ht


def spread(H, plane):
    """Each entry of the plane adds its pattern, centred on itself."""
    ns, nt, nx, ny = H.shape
    canvas = np.zeros(np.add(plane.shape, (ns - 1, nt - 1)))
    for (i, j), value in np.ndenumerate(plane):
        canvas[i : i + ns, j : j + nt] += value * H[:, :, i % nx, j % ny]
    return canvas[ns // 2 :, nt // 2 :][: plane.shape[0], : plane.shape[1]]


@given(st.tuples(odd, odd, odd, odd, depths))
def test_paper_edges_give_the_papers_equations(shape):
    H = sample(shape)
    assert np.array_equal(backprojection_array(H, edges="paper"), by_the_paper(H))


def test_the_papers_three_by_three_example():
    # An entry's digits are its own (s, t, x, y), counted from 1.
    H = np.einsum("k...,k->...", np.indices((3, 3, 3, 3)) + 1, [1000, 100, 10, 1])
    Ht, paper = backprojection_array(H), backprojection_array(H, edges="paper")
    middle = [[3311, 3212, 3113], [2321, 2222, 2123], [1331, 1232, 1133]]
    assert Ht[:, :, 1, 1].tolist() == paper[:, :, 1, 1].tolist() == middle
    assert Ht[:, :, 0, 0].tolist() == [[3333, 3231, 3132], [2313, 2211, 2112], [1323, 1221, 1122]]
    assert paper[:, :, 0, 0].tolist() == [[0, 0, 0], [0, 2211, 2112], [0, 1221, 1122]]


@pytest.mark.parametrize("case", range(7))
def test_paper_edges_match_prevedels_code_bit_for_bit(case):
    golden = np.load(shared("golden/prevedel_calcht.npz"))
    assert backprojection_array(golden[f"H_{case}"], edges="paper").tobytes() == golden[f"Ht_{case}"].tobytes()


def test_paper_edges_give_the_ht_stored_with_a_published_psf():
    path = shared("samples/prevedel_psf_n5.mat")
    assert np.array_equal(backprojection_array(lfcalib.load(path).H, edges="paper"), io.loadmat(path)["Ht"])


@given(shapes, st.permutations(range(5)), st.sampled_from(["?", "u1", "i2", "f2", "f4", ">f4", "f8", "g"]))
def test_every_memory_order_and_dtype_gives_the_contracts_map(shape, order, dtype):
    H = np.ascontiguousarray((sample(shape) % 50).astype(dtype).transpose(order)).transpose(np.argsort(order))
    for array in (H, H[::-1, :, ::2], H[..., 0]):
        result = backprojection_array(array)
        assert result.dtype == H.dtype and np.array_equal(result, by_the_contract(array))


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (4, 3, 2, 1, 0), (4, 2, 3, 0, 1)])
def test_an_array_large_enough_for_threads(order):
    H = np.ascontiguousarray(sample((45, 51, 19, 11, 3)).transpose(order), "f4").transpose(np.argsort(order))
    assert np.array_equal(backprojection_array(H), by_the_contract(H))


@given(shapes)
def test_it_is_its_own_inverse(shape):
    H = sample(shape)
    assert np.array_equal(backprojection_array(backprojection_array(H)), H)


@given(shapes)
def test_the_sum_over_a_depth_is_that_of_h_turned_by_half_a_turn(shape):
    H = sample(shape)
    assert np.array_equal(backprojection_array(H).sum(axis=(2, 3)), H.sum(axis=(2, 3))[::-1, ::-1])


@given(st.tuples(odd, odd, side, side), st.tuples(st.integers(1, 12), st.integers(1, 12)))
def test_projecting_with_it_is_the_adjoint(shape, size):
    H, volume, image = sample(shape), sample(size, 1), sample(size, 2)
    assert (spread(H, volume) * image).sum() == (volume * spread(backprojection_array(H), image)).sum()


@pytest.mark.parametrize("edges", ["periodic", "paper"])
def test_an_even_window_loses_its_last_row_with_a_warning_if_that_held_light(edges):
    H = sample((8, 7, 3, 5, 2))
    with pytest.warns(UserWarning, match="held light"):
        Ht = backprojection_array(H, edges=edges)
    assert not Ht[7].any() and (edges == "paper" or np.array_equal(Ht[:7], backprojection_array(H[:7])))
    H[7] = 0
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(backprojection_array(H, edges=edges), Ht)


@given(st.tuples(st.integers(2, 10), st.integers(2, 10), odd, odd))
def test_the_papers_edges_count_from_an_even_windows_original_size(shape):
    H, (ns, nt, nx, ny) = sample(shape) + 1, shape
    H[ns - 1 + ns % 2 :], H[:, nt - 1 + nt % 2 :] = 0, 0
    s, t, x, y = np.indices(shape)
    down, across = x + s - (ns - 1) // 2 + (ns - nx) // 2, y + t - (nt - 1) // 2 + (nt - ny) // 2
    kept = (down >= 0) & (down < ns) & (across >= 0) & (across < nt)
    assert np.array_equal(backprojection_array(H, edges="paper"), backprojection_array(H) * kept)


def test_out_receives_the_result_and_may_be_h_itself():
    H = sample((5, 7, 3, 4, 2))
    wanted = by_the_contract(H)
    for out in (np.ones(H.shape), np.ones(H.shape, order="F"), H):
        assert backprojection_array(H, out=out) is out and np.array_equal(out, wanted)


@pytest.mark.parametrize(
    ("H", "options", "cause"),
    [
        (np.ones((3, 3, 3)), {}, "axes"),
        (np.ones((3, 3, 3, 3), complex), {}, "real"),
        (np.ones((3, 3, 3, 3)), {"edges": "wrap"}, "edges"),
        (np.ones((3, 3, 4, 3)), {"edges": "paper"}, "odd"),
        (np.ones((3, 3, 3, 3)), {"out": np.ones((3, 3, 3, 3), "f4")}, "dtype"),
    ],
)
def test_bad_arguments_are_refused(H, options, cause):
    with pytest.raises(ValueError, match=cause):
        backprojection_array(H, **options)
