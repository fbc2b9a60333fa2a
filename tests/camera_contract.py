"""What every camera driver promises. A subclass needs a fixture named `camera`."""

import threading

import numpy as np
import pytest

import lfcalib
from lfcalib import ConnectionLost, Region

NEVER = threading.Event()


class CameraContract:
    def test_frames_are_new_planes_of_counts_that_cover_the_region(self, camera):
        info = camera.open()
        assert isinstance(camera, lfcalib.Camera) and info.identity
        for region in (Region(0, 0, *info.sensor_px), Region(21, 33, 19, 45)):
            covered = camera.set_region(region)
            first, second = camera.grab(NEVER), camera.grab(NEVER)
            assert covered.contains(region) and first.shape == covered[2:]
            assert first.flags.writeable and not np.shares_memory(first, second)
            assert 0 <= first.min() <= first.max() <= info.saturation_counts

    def test_the_exposure_is_read_back_within_the_range(self, camera):
        low, high = camera.open().exposure_range_s
        for wanted in (1e-9, 0.0123, 1e9):
            assert camera.set_exposure(wanted) == pytest.approx(np.clip(wanted, low, high))

    def test_a_cancelled_grab_raises_and_the_next_one_works(self, camera):
        size, cancel = camera.open().sensor_px, threading.Event()
        cancel.set()
        with pytest.raises(lfcalib.Interrupted):
            camera.grab(cancel)
        assert camera.grab(NEVER).shape == size

    def test_closing_is_harmless_and_the_camera_opens_again_as_itself(self, camera):
        camera.close()
        info = camera.open()
        camera.close()
        camera.close()
        with pytest.raises(ConnectionLost):
            camera.grab(NEVER)
        assert camera.open() == info
