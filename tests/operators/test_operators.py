"""Every operator has an exact adjoint, and a basis that is folded into H gives what its voxels give."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lfcalib import Projector
from lfcalib.operators import light_field
from lfcalib.operators.basis import Basis
from lfcalib.operators.combined import Sum, Weighted
from lfcalib.operators.convolution import Convolution
from lfcalib.operators.light_field import DepthProjectors, LightField
from lfcalib.operators.scales import Background, Scales, Smoothing

odd = st.integers(0, 6).map(lambda half: 2 * half + 1)
shapes = st.tuples(odd, odd, st.integers(1, 14), st.integers(1, 9))
sizes = st.tuples(st.integers(1, 40), st.integers(1, 30))
kernels = st.tuples(st.just(Basis.spaced), st.integers(1, 12)) | st.tuples(st.just(Basis.gaussian), st.floats(0.5, 4))


def assert_adjoint(operator):
    random = np.random.default_rng(1)
    planes, image = [random.random(shape) for shape in operator.plane_shapes], random.random(operator.image_shape)
    back = operator.adjoint(image, lambda z, plane: np.vdot(plane, planes[z]))
    assert sum(back) == pytest.approx(np.vdot(operator.forward(planes.__getitem__), image), rel=1e-4)


@given(shapes, sizes, kernels, st.sampled_from(["patches", "spectra", "compressed"]))
def test_a_folded_basis_projects_as_its_voxels_do(shape, size, kernel, kind):
    H, basis = np.random.default_rng(0).random(shape), kernel[0](shape[2:], kernel[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(light_field, "_SPECTRA_HANDICAP", 1e-9 if kind == "spectra" else 1e9)
        patch.setattr(light_field, "_SPARSE_HANDICAP", 0)
        depths = DepthProjectors(H, False, 0.3 * (kind == "compressed"), basis_of=lambda z: basis)
    operator, cell = LightField(depths, size), np.array(shape[2:])
    coefficients, rim = np.random.default_rng(1).random(operator.plane_shapes[0]), 14 * cell
    voxels = basis.expand(coefficients, *(range(-r, n + r) for n, r in zip(size, rim, strict=True)))
    wanted = Projector(H).forward(voxels)[rim[0] : -rim[0], rim[1] : -rim[1]]
    assert_allclose(
        operator.forward(lambda z: coefficients), wanted, atol=(1e-2 if depths.error else 1e-5) * wanted.max()
    )
    assert_adjoint(operator)


@pytest.mark.parametrize("kind", ["spectra", "compressed"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_depths_that_are_projected_together_give_what_they_give_alone(kind, order, monkeypatch):
    random, spacings_px = np.random.default_rng(0), (3, 2, 4, 3, 2, 2, 2, 1)
    H = np.asarray(random.random((41, 29, 7, 6, len(spacings_px))) ** 8, order=order)
    H[:7, :, :, :, 2] = H[-7:, :, :, :, 2] = 0
    monkeypatch.setattr(light_field, "_SPECTRA_HANDICAP" if kind == "spectra" else "_SPARSE_HANDICAP", 0)

    def projectors(depths):
        basis_of = [Basis.spaced((7, 6), spacings_px[z]) for z in depths].__getitem__
        return DepthProjectors(H[..., depths.start : depths.stop], False, 5 * (kind == "compressed"), basis_of=basis_of)

    together, image = projectors(range(8)), random.random((280, 204))
    assert [len(run) for run in together.runs] == [6, 2] and bool(together.error) == (kind == "compressed")
    alone = [projectors(range(z, z + 1)) for z in range(8)]
    planes = [own.backward(image, range(1))[0] for own in alone]
    images = [own.forward([plane], range(1)) for own, plane in zip(alone, planes, strict=True)]
    for part in (range(6), range(2, 5), range(7, 8)):
        assert_allclose(together.forward([planes[z] for z in part], part), sum(images[z] for z in part), rtol=1e-9)
        for z, plane in zip(part, together.backward(image, part), strict=True):
            assert_allclose(plane, planes[z], rtol=1e-9)
    assert_adjoint(LightField(together, (45, 50), margin_px=9))


@given(st.tuples(st.integers(1, 20), st.integers(1, 20)), kernels, st.integers(1, 5))
def test_equal_coefficients_make_an_even_plane(cell, kernel, side):
    basis = kernel[0](cell, kernel[1])
    plane = basis.expand(np.ones(60 * np.array(basis.counts)), *(range(20 * n, 20 * n + 3 * side) for n in cell), side)
    assert_allclose(plane, np.full((3, 3), side**2), rtol=1e-5)


@given(sizes, st.integers(0, 9), st.floats(0.6, 9))
def test_operators_made_of_others_have_exact_adjoints(size, margin_px, sigma):
    random = np.random.default_rng(0)
    inner = LightField(DepthProjectors(random.random((5, 7, 3, 4, 2))), size, margin_px)
    scales = Scales(inner, [[Smoothing(inner.plane_shapes[0], (sigma, 2))], []])
    kernels = random.random((2, 6, 9))
    parts = scales, Background(random.random(size), sigma), Convolution(kernels.__getitem__, 2, size)
    for operator in (*parts, Weighted(Sum(*parts), random.random(size))):
        assert_adjoint(operator)
