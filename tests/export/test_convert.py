import errno
import os

import h5py
import mat73
import numpy as np
import pytest
from scipy import io

import lfcalib
from support import Run, shared

H = np.random.default_rng(0).normal(size=(7, 7, 3, 3, 2)).astype(np.float32)
H[0, 0, 0, 0] = -0.0, 1e-42
CA_INDEX = np.array([[1.0, 7.0], [2.0, 6.0]])


@pytest.mark.parametrize("depths", [1, 2])
def test_values_and_caindex_survive_a_tour_of_the_formats_bit_for_bit(cli, depths):
    extras = {"CAindex": CA_INDEX[:depths], "x3objspace": [-4e-6, 2e-6][:depths]}
    io.savemat("0.mat", {"H": np.squeeze(H[..., :depths]), **extras})
    tour = ["0.mat", "1.h5", "2.npz", "3.MAT", "4.h5", "5.mat"]
    for source, target in zip(tour, [*tour[1:], "6.npy"], strict=True):
        assert cli("convert", source, target).status == 0
        psf = lfcalib.load(source)
        assert np.asarray(psf.H).tobytes() == H[..., :depths].tobytes()
        assert np.array_equal(psf.Ht, lfcalib.backprojection_array(H[..., :depths]))
        assert np.array_equal(psf.ca_index, CA_INDEX[:depths]) and psf.z_mm == pytest.approx([-4e-3, 2e-3][:depths])
    assert np.load("6.npy").tobytes() == np.load("2.npz")["H"].tobytes() == H[..., :depths].tobytes()


def test_an_independent_reader_finds_what_prevedels_code_loads(cli, small):
    result = cli("convert", small.path, "psf.mat")
    found = mat73.loadmat("psf.mat")
    assert result.status == 0 and not result.err
    assert found["H"].dtype == np.float32 and np.array_equal(found["H"], small.H)
    assert np.array_equal(found["Ht"], small.psf.Ht)
    assert found["Nnum"] == 11 and found["CAindex"].tolist() == [[1, len(small.H)]] * 2
    assert found["x3objspace"] == pytest.approx([6e-3, 8e-3]) and found["zspacing"] == pytest.approx(2e-3)


def test_a_published_psf_comes_back_with_its_own_ht_and_caindex(cli):
    source = shared("samples/prevedel_psf_n5.mat")
    assert (
        cli("convert", source, "psf.h5").status == cli("convert", "psf.h5", "back.mat", "--edges", "paper").status == 0
    )
    original, back = io.loadmat(source), mat73.loadmat("back.mat")
    assert all(np.array_equal(original[name], back[name]) for name in ("H", "Ht", "CAindex"))


def test_the_user_is_told_of_a_cell_that_is_not_square(cli):
    np.save("psf.npy", H[:, :, :1])
    result = cli("convert", "psf.npy", "psf.mat")
    assert result.status == 0 and "1 × 3, not square" in result.err


def test_a_copy_of_a_calibration_keeps_its_geometry(cli, small):
    assert cli("convert", small.path, "copy.h5").status == cli("check", "copy.h5").status == 0
    with h5py.File("copy.h5") as copy, h5py.File(small.path) as original:
        assert all(np.array_equal(copy[name], original[name]) for name in ("rectification/matrix", "dark/level", "H"))


def test_an_incomplete_calibration_is_not_exported(cli, tmp_path):
    assert cli("convert", Run(tmp_path).stopped_at(20).path, "psf.mat").is_refusal("incomplete", "lfcalib resume")


@pytest.mark.parametrize("name", ["out.h5", "out.mat", "out.npz", "out.npy"])
def test_a_failed_export_leaves_no_partial_file_and_keeps_the_old_one(cli, tmp_path, monkeypatch, name):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    np.save("nan.npy", H * [1, np.nan])
    np.save("psf.npy", H)
    (tmp_path / name).write_text("old")
    assert cli("convert", "psf.npy", name).is_refusal("exists already")
    assert cli("convert", "nan.npy", name, "--overwrite").is_refusal("NaN")
    monkeypatch.setattr(os, "fsync", full)
    assert cli("convert", "psf.npy", name, "--overwrite").is_refusal("disk is full", status=3)
    assert {path.name for path in tmp_path.iterdir()} == {"nan.npy", "psf.npy", name}
    assert (tmp_path / name).read_text() == "old"


def test_bad_requests(cli):
    np.save("psf.npy", H)
    assert cli("convert", "psf.npy", "psf.npy", "--overwrite").is_refusal("also the input")
    assert cli("convert", "psf.npy", "psf.tif").is_refusal("suffix")
    assert cli("convert", "psf.npy", "psf.mat", "--edges", "zero").is_refusal("periodic")
