"""kill -9 on a real process. LFCALIB_KILLS=100 asks for more kills than the usual few."""

import itertools
import os
import random
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

import lfcalib
from support import relative_error, write_recipe

KILLS = int(os.environ.get("LFCALIB_KILLS", "4"))
KILLED = 1 if sys.platform == "win32" else -9
# Reports the phases, and slows the two short ones, so that a kill can be aimed into each.
CHILD = """
import sys, time
import lfcalib
from lfcalib.acquisition.scan import finish_depth as finishing
from lfcalib.files import calibration_layout as layout

def announcing(phase, function):
    def slowly(*arguments):
        print(phase, flush=True)
        time.sleep(0.02)
        return function(*arguments)
    return slowly

def lines(windows, original=finishing.backprojection_lines):
    return map(announcing("H'", lambda line: line), original(windows))

def hear(event):
    if isinstance(event, lfcalib.VoxelRecorded):
        print("voxel", event.depth, *event.voxel, time.time(), flush=True)

layout._allocate, finishing.backprojection_lines = announcing("creation", layout._allocate), lines
print("anywhere", flush=True)
recipe, path, action = sys.argv[1:]
lfcalib.resume(path, listener=hear) if action == "resume" else lfcalib.calibrate(recipe, path, listener=hear)
"""
LONGEST_WAIT_S = {"creation": 0.07, "anywhere": 1.5, "voxel": 0.5, "H'": 0.2}


def kill_once(recipe, path, phase, wait_s):
    """Whether the process was still running, and the voxels that it had announced, with their age at the kill."""
    command = [sys.executable, "-c", CHILD, recipe, path, "resume" if path.exists() else "run"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        said = []
        for line in child.stdout:
            said.append(line)
            if line.startswith(phase):
                time.sleep(wait_s)
                child.kill()
                break
        killed_at = time.time()
        said += child.stdout.readlines()
    assert child.returncode in (0, KILLED)
    voxels = [line.split()[1:] for line in said if line.startswith("voxel") and len(line.split()) == 5]
    return child.returncode == KILLED, {tuple(map(int, voxel[:3])): killed_at - float(voxel[3]) for voxel in voxels}


@pytest.mark.timeout(60 + 30 * KILLS)
@pytest.mark.sweep(always=0)
def test_a_run_killed_at_random_moments_ends_as_an_unbroken_one(tmp_path, small):
    recipe, chance = write_recipe(tmp_path, camera={"frame_s": 0.004}), random.Random(5)
    unbroken = small.H.transpose(4, 2, 3, 0, 1)
    kills, phases = 0, itertools.cycle(LONGEST_WAIT_S)
    while kills < KILLS:
        path, earlier = tmp_path / f"after {kills} kills.h5", {}
        was_killed = True
        while was_killed and kills < KILLS:
            phase = next(phases)
            if phase == "creation" and earlier:
                continue
            was_killed, ages_s = kill_once(recipe, path, phase, chance.uniform(0, LONGEST_WAIT_S[phase]))
            kills += was_killed
            if not path.exists():
                continue
            with h5py.File(path) as file:
                state, H = file["state"][()], file["H"][()]
            assert all(state[voxel] for voxel, age_s in ages_s.items() if age_s > 2)
            assert all(state[voxel] and np.array_equal(H[voxel], window) for voxel, window in earlier.items())
            earlier = {voxel: H[voxel] for voxel in zip(*state.nonzero(), strict=True)}
            assert all(relative_error(window, unbroken[voxel]) < 0.05 for voxel, window in earlier.items())
        assert (lfcalib.resume(path) if path.exists() else lfcalib.calibrate(recipe, path)).ok
        psf = lfcalib.load(path)
        assert (psf.state == 1).all() and relative_error(psf.H, small.H) < 0.03
        assert np.array_equal(psf.Ht, lfcalib.backprojection_array(psf.H))
    print(f"{kills} kills, {len(list(tmp_path.glob('*.h5')))} files finished")
