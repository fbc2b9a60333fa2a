"""Basler's own camera emulator behind harvesters' interface, as pylon ships no GenTL producer for it."""

from types import SimpleNamespace

from pypylon import genicam, pylon

from lfcalib_drivers.genicam import features, producers, raw_counts, trigger

_TESTS = {f"is_{word}": getattr(genicam, f"Is{word.title()}") for word in ("available", "implemented", "readable")}
_TESTS["is_writable"] = genicam.IsWritable
_KINDS = ("IBoolean", "ICategory", "ICommand", "IEnumeration", "IFloat", "IInteger", "IString")


class _Node:
    """pylon has the same GenApi classes, and capitalises their members."""

    def __init__(self, node):
        vars(self)["own"] = node

    @property
    def __class__(self):
        return type(self.own)

    def __getattr__(self, name):
        return getattr(self.own, name.title())

    def __setattr__(self, name, value):
        setattr(self.own, name.title(), value)


class Basler:
    """Harvester and acquirer in one. `hidden` are features that this camera pretends to lack."""

    Events = SimpleNamespace(INCOMPLETE_BUFFER="incomplete")

    def __init__(self, monkeypatch, hidden=()):
        monkeypatch.setenv("PYLON_CAMEMU", "1")
        # Only this transport layer is made, so that nothing searches a network.
        self._layer = pylon.TlFactory.GetInstance().CreateTl("BaslerCamEmu")
        (self._info,) = self._layer.EnumerateDevices()
        known = {"serial_number": self._info.GetSerialNumber(), "vendor": "Basler", "model": self._info.GetModelName()}
        self.device_info_list, self.starts, self.triggers = [SimpleNamespace(property_dict=known)], 0, 0
        self.remote_device, self._hidden = SimpleNamespace(node_map=self), hidden
        genapi = SimpleNamespace(
            GenericException=genicam.GenericException,
            **{name: getattr(genicam, name) for name in _KINDS},
            **{name: lambda node, test=test: test(node.own) for name, test in _TESTS.items()},
        )
        for module in (features, raw_counts, trigger):
            monkeypatch.setattr(module, "genapi", genapi)
        monkeypatch.setattr(features.Features.has, "__defaults__", (genapi.is_available,))
        monkeypatch.setattr(producers, "Harvester", lambda: self)

    def has_node(self, name):
        return name not in self._hidden and self._camera.GetNodeMap().Contains(name)

    def get_node(self, name):
        node = _Node(self._camera.GetNodeMap().GetNode(name))
        if name == "TriggerSoftware":
            vars(node)["execute"] = self._trigger
        return node

    def _trigger(self):
        self.triggers += 1
        self._camera.TriggerSoftware.Execute()

    def add_file(self, *arguments, **options):
        pass

    update = reset = queue_buffer = add_file

    def create(self, index):
        self._camera = pylon.InstantCamera(self._layer.CreateDevice(self._info))
        self._camera.Open()
        return self

    def destroy(self):
        self._camera.DestroyDevice()

    def add_callback(self, event, callback):
        self._incomplete = callback

    def start(self):
        self.starts += 1
        self._camera.StartGrabbing(pylon.GrabStrategy_OneByOne)

    def stop(self):
        self._camera.StopGrabbing()

    def try_fetch(self, timeout, is_raw):
        with self._camera.RetrieveResult(round(1e3 * timeout), pylon.TimeoutHandling_Return) as result:
            if not result.IsValid():
                return None
            if not result.GrabSucceeded():
                return self._incomplete.emit()
            layout = {"height": result.Height, "width": result.Width, "padding_x": result.PaddingX, "image_offset": 0}
            return SimpleNamespace(raw_buffer=bytes(result.GetBuffer()), parent=self, **layout)
