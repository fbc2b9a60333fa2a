"""The filter that makes H follow the lens, against its definition written out pixel by pixel."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfcalib.operators.field_filter import NODES, REACH_PX, SIDE, FieldFilter
from lfcalib.operators.light_field import DepthProjectors, LightField

cells, shapes = st.tuples(*[st.integers(1, 6)] * 2), st.tuples(*[st.integers(1, 30)] * 2)
seeds = st.integers(0, 2**32 - 1)


def random_filter(random, cell):
    taps = random.normal(size=(NODES, NODES, cell[0], SIDE, SIDE, cell[1])).astype(np.float32)
    return FieldFilter(taps, np.cumsum(random.uniform(1, 10, (2, NODES)), axis=1) - 8)


def by_definition(varied, image):
    cell, padded, result = np.array(varied.taps.shape[2::3]), np.pad(image, REACH_PX), np.zeros(image.shape)
    for pixel in np.ndindex(image.shape):
        centre = pixel // cell * cell + cell // 2
        down, across = ([np.interp(centre[k], varied.nodes_px[k], hat) for hat in np.eye(NODES)] for k in range(2))
        taps = np.tensordot(np.outer(down, across), varied.taps[:, :, pixel[0] % cell[0], ..., pixel[1] % cell[1]])
        result[pixel] = np.vdot(taps, padded[pixel[0] :, pixel[1] :][:SIDE, :SIDE])
    return result


@given(cells, shapes, seeds)
def test_it_is_its_definition_and_its_adjoint_is_exact(cell, shape, seed):
    random = np.random.default_rng(seed)
    varied, (image, other) = random_filter(random, cell), random.normal(size=(2, *shape))
    assert varied.forward(image) == pytest.approx(by_definition(varied, image), abs=1e-3)
    assert np.vdot(varied.forward(image), other) == pytest.approx(np.vdot(image, varied.adjoint(other)), abs=1e-8)


@given(cells, st.tuples(*[st.integers(0, 12)] * 2), seeds)
def test_a_window_is_filtered_as_it_is_within_the_whole_image(cell, first, seed):
    random = np.random.default_rng(seed)
    varied, window = random_filter(random, cell), random.normal(size=(9, 7))
    whole = varied.forward(np.pad(window, [(first[0], 5), (first[1], 5)]))
    assert varied.on_window(window, np.array(first)) == pytest.approx(whole[first[0] : -5, first[1] : -5], abs=1e-4)


@given(cells, seeds)
def test_the_mean_filter_gives_the_mean_cell_of_a_repeating_image(cell, seed):
    random = np.random.default_rng(seed)
    varied, image = random_filter(random, cell), np.tile(random.normal(size=cell), (9, 9))
    inner, corner = np.s_[2 * cell[0] : -2 * cell[0], 2 * cell[1] : -2 * cell[1]], np.multiply(cell, 2)
    mean_cell = varied.forward(image)[inner].reshape(5, cell[0], 5, cell[1]).mean(axis=(0, 2))
    averaged = varied.from_corner(corner).averaged(np.multiply(cell, 5)).forward(image)
    assert averaged[inner][: cell[0], : cell[1]] == pytest.approx(mean_cell, abs=1e-3)


@given(st.integers(0, 9), seeds)
def test_a_light_field_filters_each_depth_at_the_image_s_own_places_whatever_its_margin(margin_px, seed):
    random, shape = np.random.default_rng(seed), (21, 24)
    H, filters = random.random((5, 7, 3, 4, 2)), [random_filter(random, (3, 4)) for _ in range(2)]
    plain, varied = (LightField(DepthProjectors(H), shape, margin_px, used) for used in ((), filters))
    planes = [plain.coefficients(z, np.pad(random.random((11, 14)), 5)) for z in range(2)]
    alone = [plain.forward(lambda k, z=z: planes[k] * (k == z)) for z in range(2)]
    image, other = varied.forward(planes.__getitem__), random.random(shape)
    assert image == pytest.approx(sum(map(FieldFilter.forward, filters, alone)), abs=1e-3)
    assert sum(varied.adjoint(other, lambda z, back: np.vdot(back, planes[z]))) == pytest.approx(np.vdot(image, other))
