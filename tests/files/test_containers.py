"""HDF5 files, Zarr folders and NDTiff sets hold more than one recording, and say how long a frame took."""

import json
import random
import shutil

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import lfcalib
from lfcalib import InputError
from lfcalib.files.images.series import ChoiceNeeded, Series
from lfcalib.files.images.single import read_mean_image
from recordings import SHAPE, frame, read


def movie(first, count=3):
    return np.array([frame(first + t) for t in range(count)])


def ome_image(group, stack, axes="tyx", unit="millisecond", **more):
    """An image of two levels. Version 0.4 goes with Zarr 2, and 0.5 with Zarr 3."""
    kinds = {"t": {"type": "time", "unit": unit}, "c": {"type": "channel"}}
    scale = [{"type": "scale", "scale": [250.0 if axis == "t" else 1.0 for axis in axes]}]
    levels = [{"path": path, "coordinateTransformations": scale} for path in ("0", "1")]
    described = [{"name": axis, **kinds.get(axis, {"type": "space"})} for axis in axes]
    attributes = {"multiscales": [{"axes": described, "datasets": levels}], **more}
    group.attrs.update({"ome": attributes} if group.metadata.zarr_format == 3 else attributes)
    for path, level in (("0", stack), ("1", stack[..., ::2, ::2])):
        chunks = (1,) * (level.ndim - 2) + level.shape[-2:]
        group.create_array(path, shape=level.shape, dtype=level.dtype, chunks=chunks)[:] = level


@pytest.fixture(params=[2, 3])
def root(request, tmp_path):
    return zarr.create_group(tmp_path / "a.zarr", zarr_format=request.param)


@pytest.mark.parametrize("names", [("0", "1"), ("A/1/0", "B/2/0")])
def test_positions_and_wells_are_picked_and_never_joined(root, tmp_path, names):
    for k, name in enumerate(names):
        ome_image(root.create_group(name), movie(10 * (k + 1)))
    with pytest.raises(ChoiceNeeded) as refusal:
        read(tmp_path / "a.zarr")
    assert (refusal.value.kind, refusal.value.choices) == ("position", list(names))
    assert read(tmp_path / "a.zarr", position=names[1]) == read(tmp_path / "a.zarr" / names[1]) == ([20, 21, 22], [])


def test_masks_are_no_frames_and_channels_have_their_names(root, tmp_path):
    omero = {"channels": [{"label": "GFP"}, {"label": "red"}]}
    ome_image(root, np.stack([movie(10), movie(20)], axis=1), "tcyx", omero=omero)
    ome_image(root.create_group("labels/cells"), movie(70), **{"image-label": {}})
    for path in (tmp_path / "a.zarr", tmp_path / "a.zarr/0"):
        assert read(path, channel="gfp") == ([10, 11, 12], [])
        assert read(path, channel="red") == ([20, 21, 22], [])


@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
def test_datasets_are_listed_and_named_by_their_path(tmp_path, name):
    path, arrays = tmp_path / name, {"camera/frames": movie(10), "dark": frame(3)}
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        zarr.save_group(path, **arrays)
    with pytest.raises(InputError, match=r"several datasets.*camera.frames.*dark"):
        read(path)
    with pytest.raises(InputError, match=r"no image dataset drak.*dark"):
        read(path / "drak")
    assert read(path / "camera/frames") == read(path / "camera") == ([10, 11, 12], [])
    assert np.array_equal(read_mean_image(path / "dark"), frame(3))
    with Series(path / "camera") as series:
        assert all(file.exists() for file in series.files)


def test_links_do_not_repeat_a_recording_and_nexus_names_its_own(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/detector/data"] = movie(10)
        file["entry/data/data"], file["alias"] = file["entry/detector/data"], h5py.SoftLink("/entry/detector/data")
        file["entry/loop"] = file["entry"]
    assert read(tmp_path / "a.h5") == read(tmp_path / "a.h5/alias") == ([10, 11, 12], [])
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["entry/dark"] = frame(3)
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "data"
        file["entry/data"].attrs["signal"] = "data"
    assert read(tmp_path / "a.h5") == ([10, 11, 12], [])


def test_numbered_frames_are_one_dataset(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({f"frame_{t}": frame(t) for t in range(1, 12)})
    assert read(tmp_path / "a.h5") == (list(range(1, 12)), [])
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["dark"] = frame(99)
    with pytest.raises(InputError, match="frame_#"):
        read(tmp_path / "a.h5")
    assert read(tmp_path / "a.h5/frame_#") == (list(range(1, 12)), [])


def test_an_axis_of_positions_is_not_time(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = np.stack([movie(10), movie(20)])
        file["data"].attrs["axes"] = "ptyx"
    assert read(tmp_path / "a.h5", position="1") == ([20, 21, 22], [])


@pytest.mark.parametrize("kind", ["hdf5", "zarr 2", "zarr 3", "shards"])
def test_a_frame_with_a_chunk_that_was_never_written_is_missing(tmp_path, kind):
    layout = {"shape": (5, *SHAPE), "dtype": "u2", "chunks": (1, 17, 17)}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if kind == "hdf5":
            path, array = tmp_path / "a.h5", file.create_dataset("data", **layout)
        else:
            path, shards = tmp_path / "a.zarr", (5, 34, 34) if kind == "shards" else None
            array = zarr.create_array(path, zarr_format=2 if kind == "zarr 2" else 3, shards=shards, **layout)
        array[1], array[3] = frame(11), frame(13)
        array[2, :17] = 12
    assert read(path)[0] == [None, 11, None, 13, None]


def test_a_frame_with_no_background_is_whole_though_zarr_leaves_its_empty_chunks_out(tmp_path):
    sparse = 0 * movie(0)
    sparse[:, :2, :2] = 5
    zarr.create_array(tmp_path / "a.zarr", shape=sparse.shape, dtype="u2", chunks=(1, 17, 17))[:] = sparse
    assert read(tmp_path / "a.zarr")[0] == [5, 5, 5]


def test_a_file_that_an_hdf5_file_points_to_and_that_is_gone_is_missed(tmp_path):
    layout = h5py.VirtualLayout((3, *SHAPE), "u2")
    for t in range(3):
        with h5py.File(tmp_path / f"{t}.h5", "w") as file:
            file["data"] = frame(10 + t)
        layout[t] = h5py.VirtualSource(f"{t}.h5", "data", SHAPE)
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file.update({f"t{t}": h5py.ExternalLink(f"{t}.h5", "data") for t in range(3)})
    assert read(tmp_path / "links.h5")[0] == [10, 11, 12]
    (tmp_path / "2.h5").unlink()
    assert read(tmp_path / "virtual.h5")[0] == [10, 11, None]
    with pytest.raises(InputError, match=r"2\.h5, which is missing"):
        read(tmp_path / "links.h5")


@pytest.fixture
def write_ndtiff(tmp_path, monkeypatch):
    ndstorage = pytest.importorskip("ndstorage")
    # It reserves this much for each file, which a file system with no sparse files would fill.
    monkeypatch.setattr("ndstorage.ndtiff_file.MAX_FILE_SIZE", 6_000_000)

    def write(images, summary=None):
        shutil.rmtree(tmp_path / "set", ignore_errors=True)
        (tmp_path / "set").mkdir()
        dataset = ndstorage.NDTiffDataset(str(tmp_path / "set"), summary_metadata=summary or {}, writable=True)
        for axes, pixels, metadata in images:
            dataset.put_image(axes, pixels, metadata)
        dataset.finish()
        dataset.close()
        return tmp_path / "set"

    return write


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_ndstorages_frames_come_back_as_they_were_written(write_ndtiff, dtype):
    stack = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (3, *SHAPE), dtype)
    folder = write_ndtiff([({"time": t}, stack[t], {}) for t in range(3)])
    (file,) = folder.glob("*.tif")
    with Series(folder) as series:
        assert np.array_equal([series.frame(t) for t in range(len(series))], stack)
    assert np.allclose(read_mean_image(file), stack.mean(axis=0))


def test_ndstorages_tiles_stay_apart_in_any_order_of_their_axes(write_ndtiff, monkeypatch):
    """The writer takes the order from a set, so that it changes from run to run. Here it is seeded."""
    shuffled = random.Random(0)
    tiles = [({"time": t, "row": r, "column": c}, frame(100 * r + 10 * c + t), {}) for t, r, c in np.ndindex(3, 2, 2)]
    monkeypatch.setattr(
        "ndstorage.ndtiff_index.json",
        type("Json", (), {"dumps": lambda axes: json.dumps(dict(shuffled.sample(sorted(axes.items()), len(axes))))}),
    )
    folder = write_ndtiff(tiles)
    for r, c in np.ndindex(2, 2):
        assert read(folder, position=f"column{c}-row{r}") == ([100 * r + 10 * c + t for t in range(3)], [])


def interval_s(path):
    with Series(path) as series:
        return series.interval_s


def test_ndtiff_gives_its_interval(write_ndtiff):
    stamped = [({"time": t}, frame(t), {"ElapsedTime-ms": 7 + 40 * t}) for t in (0, 1, 3)]
    assert interval_s(write_ndtiff(stamped)) == 0.04
    assert interval_s(write_ndtiff([({"time": t}, frame(t), {}) for t in range(3)], {"Interval_ms": 250})) == 0.25


def test_ome_zarr_gives_its_interval(root, tmp_path):
    ome_image(root, movie(10))
    assert interval_s(tmp_path / "a.zarr") == 0.25


@pytest.mark.parametrize(
    ("metadata", "wanted_s"),
    [
        ({"TimeIncrement": 0.5}, 0.5),
        ({"TimeIncrement": 2e6, "TimeIncrementUnit": "ns"}, 0.002),
        ({"Plane": {"DeltaT": [0, 20, 40], "DeltaTUnit": ["ms"] * 3}}, 0.02),
        ({"TimeIncrement": 2, "TimeIncrementUnit": "fortnight"}, None),
        ({"TimeIncrement": "NaN"}, None),
    ],
)
def test_a_single_ome_tiff_gives_its_interval_or_none(tmp_path, metadata, wanted_s):
    tifffile.imwrite(tmp_path / "a.ome.tif", movie(10), metadata={"axes": "TYX", **metadata}, photometric="minisblack")
    assert interval_s(tmp_path / "a.ome.tif") == wanted_s


def test_an_interval_in_nanoseconds_reaches_the_volume_as_valid_json(tmp_path):
    H = np.zeros((5, 5, 3, 3, 1), np.float32) + 1 / 25
    metadata = {"axes": "TCYX", "TimeIncrement": 2e6, "TimeIncrementUnit": "ns"}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([movie(10, 2), movie(20, 2)], axis=1), metadata=metadata)
    lfcalib.reconstruct(H, tmp_path / "a.ome.tif", out=tmp_path / "v.zarr", channel=0, dark=0, iterations=1)
    stored = json.loads((tmp_path / "v.zarr/.zattrs").read_bytes(), parse_constant=pytest.fail)
    assert stored["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"][0] == 0.002
