"""Measure, check and use the point spread function of a plenoptic camera.

The names in ``__all__`` are the public interface; the modules behind them are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lfcalib.acquisition.engine import calibrate, resume
    from lfcalib.acquisition.events import DepthFinished, Notice, VoxelRecorded
    from lfcalib.acquisition.rig.pause_and_stop import Control
    from lfcalib.arrays.backprojection import backprojection_array
    from lfcalib.arrays.deconvolution import richardson_lucy
    from lfcalib.arrays.projection import Projector
    from lfcalib.devices.protocols import Camera, CameraInfo, Stage, StageInfo
    from lfcalib.errors import ConnectionLost, DeviceError, InputError, Interrupted, LfcalibError, PassingFault
    from lfcalib.files.loading import load
    from lfcalib.geometry.region import Region
    from lfcalib.quality.verdict import check

__version__ = "0.1.0"

__all__ = [
    "Camera",
    "CameraInfo",
    "ConnectionLost",
    "Control",
    "DepthFinished",
    "DeviceError",
    "InputError",
    "Interrupted",
    "LfcalibError",
    "Notice",
    "PassingFault",
    "Projector",
    "Region",
    "Stage",
    "StageInfo",
    "VoxelRecorded",
    "backprojection_array",
    "calibrate",
    "check",
    "load",
    "resume",
    "richardson_lucy",
]

# Imported on first use, so that `lfcalib --help` does not wait for numba and scipy.
_HOMES = {
    "acquisition.rig.pause_and_stop": ["Control"],
    "acquisition.engine": ["calibrate", "resume"],
    "acquisition.events": ["DepthFinished", "Notice", "VoxelRecorded"],
    "arrays.backprojection": ["backprojection_array"],
    "arrays.deconvolution": ["richardson_lucy"],
    "arrays.projection": ["Projector"],
    "devices.protocols": ["Camera", "CameraInfo", "Stage", "StageInfo"],
    "geometry.region": ["Region"],
    "errors": ["ConnectionLost", "DeviceError", "InputError", "Interrupted", "LfcalibError", "PassingFault"],
    "files.loading": ["load"],
    "quality.verdict": ["check"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"lfcalib.{module}"), name)
    raise AttributeError(f"module 'lfcalib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
