"""Frame t of a recording is frame t, whatever holds it, or the reader says why not."""

import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

from lfcalib.files.images.series import ChoiceNeeded, Series
from recordings import frame, read, write_micro_manager, write_ome_set
from support import shared

NAMES = ["{}", "img_{:04d}", "T{}", "2024-03-01_run2_t{}", "Bead 5um-{:03d}", "img_channel000_time{:09d}_z000"]


@st.composite
def splits(draw):
    """Times 0, 1, … in runs, one for each file."""
    ends = np.cumsum(draw(st.lists(st.integers(1, 4), min_size=3, max_size=12))).tolist()
    return [list(range(first, last)) for first, last in zip([0, *ends], ends, strict=False)]


@given(splits(), st.sampled_from(NAMES), st.integers(0, 11), st.randoms(), st.booleans())
def test_a_folder_keeps_the_order_of_time_or_names_the_gap(runs, name, first_number, random, loses_one):
    lost = random.randrange(1, len(runs) - 1) if loses_one else None
    kept = [k for k in range(len(runs)) if k != lost]
    with tempfile.TemporaryDirectory() as folder:
        for k in random.sample(kept, len(kept)):
            path = Path(folder, name.format(first_number + k) + random.choice([".tif", ".TIF", ".tiff"]))
            tifffile.imwrite(path, np.array([frame(t) for t in runs[k]]), imagej=True, metadata={"axes": "TYX"})
        numbers, notes = read(folder)
    assert numbers == [t for k in kept for t in runs[k]]
    # Two numbers alone cannot show that they are not neighbours.
    if lost is None or len(kept) > 2:
        assert [f"{first_number + lost} is missing" in note for note in notes] == [True] * loses_one


@given(splits(), st.sampled_from(["micro-manager", "ome"]), st.randoms(), st.booleans(), st.booleans())
def test_a_labelled_set_keeps_every_frame_in_its_slot(runs, kind, random, loses_a_file, opens_the_folder):
    times = runs[-1][-1] + 1
    dropped = {t for run in runs for t in run[1:-1] if random.random() < 0.3}
    names = [f"a_MMStack_Pos0{f'_{k}' * (k > 0)}.ome.tif" for k in range(len(runs))]
    parts = {
        name: {t: frame(t) for t in random.sample(run, len(run)) if t not in dropped}
        for name, run in zip(names, runs, strict=True)
    }
    with tempfile.TemporaryDirectory() as folder:
        if kind == "ome":
            write_ome_set(Path(folder), parts)
        else:
            for name, frames in parts.items():
                write_micro_manager(Path(folder, name), {(t, 0, 0): pixels for t, pixels in frames.items()}, times)
        if loses_a_file:
            Path(folder, names[lost := random.randrange(1, len(runs) - 1)]).unlink()
            dropped |= set(runs[lost])
        numbers, notes = read(folder if opens_the_folder else Path(folder, names[0]))
    assert numbers == [None if t in dropped else t for t in range(times)]
    assert not loses_a_file or any(names[lost] in note for note in notes)


def test_decimal_times_in_names_stand_in_the_order_of_time(tmp_path):
    for number, time in enumerate(("0", "0.25", "0.5", "0.75", "1")):
        tifffile.imwrite(tmp_path / f"t={time}s.tif", frame(number))
    assert read(tmp_path) == ([0, 1, 2, 3, 4], [])


@pytest.mark.parametrize(
    ("name", "kind", "labels"),
    [
        ("img_channel00{k}_time{t}", "channel", ["0", "1"]),
        ("t{t}_c{k}", "channel", ["0", "1"]),
        ("img_{word}_{t:03d}", "channel", ["gfp", "rfp"]),
        ("Pos{k}_t{t}", "position", ["0", "1"]),
    ],
)
def test_channels_and_positions_in_names_are_never_time(tmp_path, name, kind, labels):
    for t, k in np.ndindex(3, 2):
        tifffile.imwrite(tmp_path / f"{name.format(t=t, k=k, word=('GFP', 'RFP')[k])}.tif", frame(10 * k + t))
    with pytest.raises(ChoiceNeeded) as refusal:
        read(tmp_path)
    assert (refusal.value.kind, refusal.value.choices) == (kind, labels)
    assert read(tmp_path, **{kind: labels[1].upper()})[0] == [10, 11, 12]


def test_micro_managers_channels_and_positions_are_picked(tmp_path):
    for p in range(2):
        planes = {(t, c, p): frame(100 * p + 10 * c + t) for t, c in np.ndindex(3, 2)}
        write_micro_manager(tmp_path / f"a_MMStack_Pos{p}.ome.tif", planes, 3, ("GFP", "RFP"), 2)
    with pytest.raises(ChoiceNeeded, match=r"0 \(GFP\), 1 \(RFP\)"):
        read(tmp_path / "a_MMStack_Pos1.ome.tif")
    assert read(tmp_path / "a_MMStack_Pos1.ome.tif", channel="rfp") == ([110, 111, 112], [])
    assert read(tmp_path, channel="GFP", position="0") == ([0, 1, 2], [])


def test_hdf5_zarr_and_a_stack_with_a_preview_are_read(tmp_path):
    stack = np.array([frame(t) for t in range(5)])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["camera/frames"], file["times"] = stack, np.arange(5.0)
    zarr.save_array(tmp_path / "a.zarr", stack)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(frame(700), metadata=None)
        file.write(frame(3).astype("u1"), metadata=None)
    assert [read(tmp_path / name)[0] for name in ("a.h5", "a.zarr", "a.tif")] == [list(range(5))] * 2 + [[700]]


def test_planar_samples_that_differ_are_not_averaged_in_silence(cli):
    tifffile.imwrite("two.tif", np.array([frame(1), frame(2)]), photometric="minisblack", planarconfig="separate")
    assert "channels" in cli("grid", "two.tif").err


@pytest.mark.parametrize(
    ("name", "times", "missing"),
    [
        ("b_mm_dropped_frame/a_MMStack_Pos0.ome.tif", 6, 1),
        ("b_mm_part_missing/a_MMStack_Pos0.ome.tif", 7, 2),
        ("b_ome_two_files/a_0.ome.tif", 7, 0),
        ("f_mm_split", 7, 0),
        ("f_ndtiff", 7, 0),
    ],
)
def test_sets_that_others_wrote_keep_their_slots(name, times, missing):
    numbers = read(shared(f"inputs/recordings/{name}"))[0]
    assert (len(numbers), numbers.count(None)) == (times, missing)


@pytest.mark.parametrize("form", ["z{}um", "z{:+}um", "{}", "bead_z{:.1f}"])
def test_a_minus_that_only_some_names_have_is_a_sign(tmp_path, form):
    for z in range(-9, 10, 3):
        np.save(tmp_path / f"{form.format(z)}.npy", np.full((40, 40), z))
    with warnings.catch_warnings(action="error"), Series(tmp_path) as series:
        assert [series.frame(k)[0, 0] for k in range(len(series))] == list(range(-9, 10, 3))
