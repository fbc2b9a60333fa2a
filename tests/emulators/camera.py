"""A camera behind harvesters' interface. Its features are a real GenApi node map; its frame delivery is made up."""

import time
from types import SimpleNamespace

import numpy as np
from genicam import genapi, gentl

ROWS, COLUMNS, PADDING_BYTES = 96, 128, 4


def _integer(name, value, low, high, step=1):
    top = f"<pMax>{high}</pMax>" if isinstance(high, str) else f"<Max>{high}</Max>"
    return (
        f'<Integer Name="{name}"><pIsLocked>Streaming</pIsLocked><pValue>{name}Value</pValue><Min>{low}</Min>{top}'
        f'<Inc>{step}</Inc></Integer><Integer Name="{name}Value"><Value>{value}</Value></Integer>'
    )


def _rest(name, whole, other):
    return (
        f'<IntSwissKnife Name="{name}"><pVariable Name="V">{other}Value</pVariable>'
        f"<Formula>{whole}-V</Formula></IntSwissKnife>"
    )


def _float(name, value, low, high):
    return f'<Float Name="{name}"><Value>{value}</Value><Min>{low}</Min><Max>{high}</Max></Float>'


def _choice(name, *entries, value="<Value>0</Value>"):
    listed = "".join(f'<EnumEntry Name="{entry}"><Value>{k}</Value></EnumEntry>' for k, entry in enumerate(entries))
    return f'<Enumeration Name="{name}">{listed}{value}</Enumeration>'


def _per_trigger(name, *entries):
    """Each entry of TriggerSelector has its own value."""
    own = '<ValueIndexed Index="0">0</ValueIndexed><ValueIndexed Index="1">0</ValueIndexed>'
    return (
        _choice(name, *entries, value=f"<pValue>{name}s</pValue>")
        + f'<Integer Name="{name}s"><pIndex>Selected</pIndex>{own}<ValueDefault>0</ValueDefault></Integer>'
    )


def _switch(name):
    return (
        f'<Boolean Name="{name}"><pValue>{name}Value</pValue></Boolean>'
        f'<Integer Name="{name}Value"><Value>1</Value></Integer>'
    )


def node_map(formats, is_old, has_trigger, is_point_grey):
    nodes = [f'<Integer Name="{name}"><Value>0</Value></Integer>' for name in ("Streaming", "Selected", "Fired")]
    for offset, size, whole in (("OffsetY", "Height", ROWS), ("OffsetX", "Width", COLUMNS)):
        nodes += [_integer(offset, 8, 0, f"{offset}Room", 4), _rest(f"{offset}Room", whole, size)]
        nodes += [_integer(size, 32, 16, f"{size}Room", 8), _rest(f"{size}Room", whole, offset)]
    nodes += [_choice(name, "Continuous", "Off") for name in ("ExposureAuto", "GainAuto")]
    nodes += [_choice("PixelFormat", *formats), _choice("AcquisitionMode", "SingleFrame", "Continuous")]
    nodes += [_float("Gamma", 0.45, 0.1, 4), _float("BlackLevel", 0, 0, 100)]
    if is_point_grey:
        nodes[-2] = nodes[-2].replace("<Value>", "<ImposedAccessMode>RO</ImposedAccessMode><Value>")
        nodes += map(_switch, ("GammaEnabled", "SharpnessEnabled", "pgrDefectPixelCorrectionEnable"))
        nodes += [_switch("AcquisitionFrameRateEnabled"), _choice("BlackLevelAuto", "Continuous", "Off")]
        nodes += [_integer("DigitalShift", 2, 0, 4)]
    if is_old:
        nodes += [_integer("ExposureTimeAbs", 20, 20, 10**7, 20), _integer("GainRaw", 0, 0, 500)]
    else:
        nodes += [_float("ExposureTime", 20, 20, 10**7), _float("Gain", 0, 0, 24)]
    if has_trigger:
        nodes += [_choice("TriggerSelector", "AcquisitionStart", "FrameStart", value="<pValue>Selected</pValue>")]
        nodes += [_per_trigger("TriggerMode", "On", "Off"), _per_trigger("TriggerSource", "Line1", "Software")]
        nodes += ['<Command Name="TriggerSoftware"><pValue>Fired</pValue><CommandValue>1</CommandValue></Command>']
    versions = " ".join(
        f'{prefix}{part}Version="{number}"'
        for prefix in ("Schema", "")
        for part, number in (("Major", 1), ("Minor", 1), ("SubMinor", 0))
    )
    guid = "11111111-2222-3333-4444-555555555555"
    loaded = genapi.NodeMap()
    loaded.load_xml_from_string(
        f'<RegisterDescription ModelName="Emulated" VendorName="Test" StandardNameSpace="None" {versions} '
        f'ProductGuid="{guid}" VersionGuid="{guid}" xmlns="http://www.genicam.org/GenApi/Version_1_1">'
        f'<Category Name="Root"/>{"".join(nodes)}</RegisterDescription>'
    )
    return loaded


class Camera:
    """Harvester and acquirer in one. A frame shows `scene` as it was when its exposure began.

    `fates` says what becomes of the next frames: "lost", "incomplete", or seconds of delay, which outlast a restart.
    """

    Events = SimpleNamespace(INCOMPLETE_BUFFER="incomplete")

    def __init__(self, formats=("Mono8", "Mono12"), is_old=False, has_trigger=True, is_point_grey=False):
        self.nodes = node_map(formats, is_old, has_trigger, is_point_grey)
        self.remote_device = SimpleNamespace(node_map=self.nodes)
        self.device_info_list = [SimpleNamespace(property_dict={"serial_number": "77", "vendor": "V", "model": "M"})]
        self.scene, self.fates, self.is_unplugged = np.zeros((ROWS, COLUMNS), np.uint16), [], False
        self._exposure_name, self._has_trigger = "ExposureTimeAbs" if is_old else "ExposureTime", has_trigger
        self._on_the_way, self._last_seen, self._is_free = [], self.scene, False
        if has_trigger:
            self._callback = genapi.register(self.nodes.get_node("TriggerSoftware").node, self._triggered)

    def __getitem__(self, name):
        return self.nodes.get_node(name).value

    def add_file(self, *arguments, **options):
        pass

    update = reset = queue_buffer = add_file

    def create(self, index):
        self._require_plugged()
        return self

    def add_callback(self, event, callback):
        self._incomplete = callback

    def start(self):
        self._is_free = not self._has_trigger or self["TriggerMode"] == "Off"
        self.nodes.get_node("Streaming").value = 1
        if self._is_free:
            # The sensor never rests, so its first frame began some time ago.
            self._expose(self._last_seen)

    def stop(self):
        self.nodes.get_node("Streaming").value = 0
        self._on_the_way = [item for item in self._on_the_way if item[1] and item[0] > time.monotonic()]

    destroy = stop

    def try_fetch(self, timeout, is_raw):
        self._require_plugged()
        if self._is_free and not self._on_the_way:
            self._expose(self.scene)
        if not self._on_the_way or self._on_the_way[0][0] > time.monotonic():
            return time.sleep(timeout)
        _, fate, buffer = self._on_the_way.pop(0)
        return self._incomplete.emit() if fate == "incomplete" else buffer

    def _triggered(self, node):
        is_armed = (self["TriggerSelector"], self["TriggerMode"], self["TriggerSource"]) == (
            "FrameStart",
            "On",
            "Software",
        )
        if is_armed and self["Streaming"]:
            self._expose(self.scene)

    def _expose(self, scene):
        self._last_seen, fate = scene, self.fates.pop(0) if self.fates else 0
        part = scene[self["OffsetY"] :, self["OffsetX"] :][: self["Height"], : self["Width"]]
        data = np.ascontiguousarray(part, "u1" if self["PixelFormat"].endswith("8") else "<u2").view(np.uint8)
        raw = np.pad(data, ((0, 0), (0, PADDING_BYTES)), constant_values=255).tobytes()
        layout = {"height": len(part), "width": part.shape[1], "padding_x": PADDING_BYTES, "image_offset": 0}
        due = time.monotonic() + self[self._exposure_name] / 1e6 + (0 if isinstance(fate, str) else fate)
        if fate != "lost":
            self._on_the_way.append((due, fate, SimpleNamespace(raw_buffer=raw, parent=self, **layout)))

    def _require_plugged(self):
        if self.is_unplugged:
            raise gentl.IoException("no answer")
