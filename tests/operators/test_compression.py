from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfcalib import Projector, richardson_lucy
from lfcalib.arrays.lenslets import lenslets_of
from lfcalib.operators.products import sparse_products
from lfcalib.operators.products.compression import compress, noise_share
from lfcalib.operators.products.sparse_products import SparseProducts
from other_optics import scan, spot_pattern
from support import relative_error

CELL = (33, 19)
odd = st.integers(0, 8).map(lambda half: 2 * half + 1)
shapes = st.tuples(odd, odd, st.integers(1, 15), st.integers(1, 14))
sizes = st.tuples(st.integers(1, 70), st.integers(1, 40))


@cache
def camera(noise=0.0):
    """Two depths, with noise of that share of H's norm."""
    H = np.stack([scan(lambda *at, v=v: spot_pattern(*at, CELL, v, 1.0), CELL, 61) for v in (3.0, 4.2)], axis=-1)
    speckle = np.random.default_rng(0).standard_normal(H.shape, np.float32)
    return H + speckle * np.float32(noise * np.linalg.norm(H) / np.linalg.norm(speckle))


def energy_of_difference(products, depth):
    """Over all pixels, also those past the window."""
    (ns, nt, nx, ny), missed = depth.shape, 0.0
    down, across = -(-(ns + nx) // nx) * nx, -(-(nt + ny) // ny) * ny
    for x, y in np.ndindex(nx, ny):
        plane = np.zeros((2 * down + nx, 2 * across + ny))
        plane[down + x, across + y] = 1
        image = products.forward([plane], range(1))
        image[down + x - ns // 2 :, across + y - nt // 2 :][:ns, :nt] -= depth[:, :, x, y]
        missed += np.square(image).sum()
    return missed


@given(shapes, st.sampled_from([0.003, 0.05, 0.4]), st.sampled_from([1e-25, 1, 1e25]))
def test_any_h_is_kept_within_the_error(shape, error, scale):
    depth = scale * (np.random.default_rng(0).random(shape) ** 8 - 0.01)
    products = SparseProducts([compress(depth, error, np.dtype(float))])
    assert energy_of_difference(products, depth) <= error**2 * np.square(depth).sum()


@given(shapes, sizes, st.sampled_from([0.003, 0.3]))
def test_backward_is_the_exact_adjoint_at_any_size(shape, size, error):
    random = np.random.default_rng(0)
    products = SparseProducts([compress(random.random(shape) ** 8, error, np.dtype(float))])
    plane, image = random.random(size), random.random(size)
    projected, (back,) = products.forward([plane], range(1)), products.backward(image, range(1))
    assert np.vdot(projected, image) == pytest.approx(np.vdot(plane, back), rel=1e-10)


def test_bands_change_nothing(monkeypatch):
    projector, plane = Projector(camera()[..., 0], max_error_percent=2), np.random.default_rng(0).random((400, 90))
    whole = projector.forward(plane), projector.backward(plane)
    monkeypatch.setattr(sparse_products, "_BAND_PIXELS", 1)
    monkeypatch.setattr(sparse_products, "_BAND_OVER_REACH", 1)
    assert relative_error(projector.forward(plane), whole[0]) < 1e-6
    assert relative_error(projector.backward(plane), whole[1]) < 1e-6


@pytest.mark.parametrize("noise", [0, 0.015, 0.05])
@pytest.mark.sweep(always=1)
def test_noise_above_or_below_the_allowed_error_is_no_obstacle(noise):
    H, random = camera(noise), np.random.default_rng(1)
    assert noise_share(H, 0) == pytest.approx(noise, rel=0.25, abs=0.002)
    exact, fast = Projector(H), Projector(H, max_error_percent=2)
    for volume in (random.random((200, 190, 2)), random.random((200, 190, 2)) > 0.998):
        assert relative_error(fast.forward(volume), exact.forward(volume)) < 0.025
    if noise < 0.02:
        assert compress(H[..., 0], 0.02, np.dtype("f4")).multiplications_per_pixel < 61 * 61 / 8


def place_and_width(part):
    plane = part.sum(axis=2)
    offsets = np.indices(plane.shape).reshape(2, -1)
    place = offsets @ plane.ravel() / plane.sum()
    return place, np.sqrt(np.square(offsets.T - place).sum(axis=1) @ plane.ravel() / plane.sum())


@pytest.mark.parametrize("iterations", [8, 50])
@pytest.mark.sweep(always=1)
def test_points_come_back_as_sharp_and_in_the_same_places(iterations):
    H, volume = camera(0.01), np.zeros((170, 160, 2))
    points = [(50, 47, 0), (56, 110, 1), (118, 60, 1), (120, 68, 1), (111, 113, 0)]
    volume[*np.transpose(points)] = 3000
    image = np.random.default_rng(0).poisson(Projector(camera()).forward(volume) + 0.5)
    exact, fast = (richardson_lucy(H, image, iterations, max_error_percent=error) for error in (None, 2))
    assert fast.min() >= 0 and fast.sum() == pytest.approx(exact.sum(), rel=0.03)
    for row, column, _ in points:
        wanted, found = (result[row - 3 : row + 4, column - 3 : column + 4] for result in (exact, fast))
        (place, width), (true_place, true_width) = place_and_width(found), place_and_width(wanted)
        assert np.hypot(*(place - true_place)) < 0.2 and width < 1.1 * true_width
        assert found.sum(axis=(0, 1)).argmax() == wanted.sum(axis=(0, 1)).argmax()


@pytest.mark.parametrize("percent", [-1, 100, float("nan")])
def test_an_error_that_is_none_is_refused(percent):
    with pytest.raises(ValueError, match="max_error_percent"):
        Projector(np.ones((3, 3, 1, 1)), max_error_percent=percent)


def test_h_shows_its_lens_types():
    assert lenslets_of(camera()[..., 0]).types == 3 == lenslets_of(camera()[..., 1].transpose(1, 0, 3, 2)).types
