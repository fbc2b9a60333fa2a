"""The set-up on vendors' own XML, from areaDetector/ADGenICam, with plain memory behind the registers."""

import re

import pytest

from support import shared

genapi = pytest.importorskip("genicam.genapi", reason="the GenICam runtime has no wheel for this platform")

from lfcalib_drivers.genicam import raw_counts  # noqa: E402
from lfcalib_drivers.genicam.features import Features  # noqa: E402

# A camera's firmware fills the registers behind these. Locks stay, as they follow what the driver writes.
FROM_FIRMWARE = re.compile(r"<(pIsImplemented|pIsAvailable|pMin|pMax|pInc)>[^<]*</\1>")
# With blank registers these refuse the set-up: a trigger source reads back as another, gamma is locked at 0, or a
# feature holds none of its entries.
NEED_FIRMWARE = {"Basler-scA1400-30gm", "Mikrotron_CXP_MC206xS11", "ViewWorks_VNP604"}


class Memory(genapi.AbstractPort):
    def __init__(self):
        super().__init__()
        self.bytes = {}

    def is_open(self):
        return True

    def get_access_mode(self):
        return genapi.EAccessMode.RW

    def read(self, address, length):
        return bytes(self.bytes.get(address + k, 0) for k in range(length))

    def write(self, address, data):
        self.bytes.update(enumerate(data, address))


def set_up(path):
    nodes, memory = genapi.NodeMap(), Memory()
    text = path.read_text("utf-8", errors="replace")
    nodes.load_xml_from_string(FROM_FIRMWARE.sub("", text[text.index("<RegisterDescription") :]))
    nodes.connect(memory, "Device")
    features = Features(lambda: nodes, path.stem)
    raw_counts.switch_processing_off(features)
    raw_counts.use_software_trigger(features, is_triggered := raw_counts.can_trigger(features))
    path = raw_counts.signal_path(features)
    is_linear = path.get("Gamma", 1) == pytest.approx(1, abs=0.01) or False in (
        path.get("GammaEnable"),
        path.get("GammaEnabled"),
    )
    return is_linear and (
        not is_triggered or (features.get("TriggerMode"), features.get("TriggerSource")) == ("On", "Software")
    )


def test_each_vendors_camera_ends_up_linear_and_triggered():
    paths = [path for path in sorted(shared("camera_xml").glob("*.xml")) if path.stem not in NEED_FIRMWARE]
    assert paths and [path.stem for path in paths if not set_up(path)] == []
