import lfcalib

RELEASED = """Camera CameraInfo ConnectionLost Control DepthFinished DeviceError InputError Interrupted LfcalibError
Notice PassingFault Projector Region Stage StageInfo VoxelRecorded backprojection_array calibrate check load resume
richardson_lucy"""


def test_every_released_name_is_still_public_and_loads():
    assert set(RELEASED.split()) <= set(lfcalib.__all__)
    assert [getattr(lfcalib, name).__name__ for name in lfcalib.__all__] == lfcalib.__all__
