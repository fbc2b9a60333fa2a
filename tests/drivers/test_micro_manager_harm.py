"""What Micro-Manager's core and real adapters do to a rig, on top of the demo adapters."""

import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import lfcalib
from lfcalib.acquisition.resuming import require_same_devices
from lfcalib.acquisition.rig.move_and_expose import Rig, Stop
from lfcalib.acquisition.session import Session
from lfcalib.devices.registry import build_devices
from lfcalib.recipe.reading import load_recipe
from support import write_recipe

pymmcore = pytest.importorskip("pymmcore")
ADAPTERS = pytest.importorskip("mm_test_adapters").device_adapter_path()
CONFIG = """Property,Core,Initialize,0
Device,Camera,DemoCamera,DCam
Device,XY,DemoCamera,DXYStage
Device,Z,DemoCamera,DStage
Device,Shutter,DemoCamera,DShutter
Device,Lamp,DemoCamera,DWheel
Property,Core,Initialize,1
Property,Core,Camera,Camera
Property,Core,XYStage,XY
Property,Core,Focus,Z
Property,Core,Shutter,Shutter
ConfigGroup,System,Startup,Lamp,State,1
ConfigGroup,System,Shutdown,Lamp,State,0
"""


@pytest.fixture
def scope(tmp_path, monkeypatch):
    """`scope.rig(...)` opens a rig. The rest records what the devices went through."""
    seen = SimpleNamespace(snaps=[], lamp=[], failures=0, homed=threading.Event(), homing=threading.Event())
    seen.homed.set()
    adapter_lock, rigs = threading.RLock(), []

    class Core(pymmcore.CMMCore):
        def snapImage(self):
            if seen.failures:
                seen.failures -= 1
                raise RuntimeError("The camera timed out")
            where_um = (*self.getXYPosition(), self.getPosition())
            seen.snaps.append(SimpleNamespace(auto=self.getAutoShutter(), open=self.getShutterOpen(), um=where_um))
            super().snapImage()

        def getImage(self):
            frame = np.random.default_rng(len(seen.snaps)).integers(8, 12, super().getImage().shape, np.uint8)
            if seen.snaps[-1].auto or seen.snaps[-1].open or getattr(seen, "leaks", False):
                frame[100:120, 100:120] = 200
            return frame

        def reset(self):
            """As in MMCore.cpp, with a look at the lamp between its two steps."""
            if self.isConfigDefined("System", "Shutdown"):
                self.setConfig("System", "Shutdown")
            self.unloadAllDevices()

        def unloadAllDevices(self):
            if "Lamp" in self.getLoadedDevices():
                seen.lamp.append(self.getState("Lamp"))
            with adapter_lock:
                super().unloadAllDevices()

        def home(self, label):
            """Märzhäuser's, PI's and Zaber's adapters return when it is done, and the core holds their lock."""
            with adapter_lock:
                seen.homing.set()
                seen.homed.wait(5)

        def stop(self, label):
            with adapter_lock:
                super().stop(label)

    def rig(config=CONFIG, **camera):
        (tmp_path / "scope.cfg").write_text(config)
        table = {"driver": "micro-manager", "config": "scope.cfg", "adapters": str(ADAPTERS)}
        loaded = load_recipe(
            write_recipe(
                tmp_path,
                stage=table,
                camera=table | camera,
                depths={"z_mm": [0.01]},
                cell={"size_px": [11, 11]},
                exposure={"time_s": 0.001},
                motion={"backlash_mm": 0.0},
            )
        )
        rigs.append(Rig(*build_devices(loaded), loaded.recipe))
        rigs[-1].open()
        return rigs[-1]

    monkeypatch.setattr(pymmcore, "CMMCore", Core)
    seen.rig = rig
    yield seen
    seen.homed.set()
    for made in rigs:
        made.close()


def shoot(rig, position_mm=None):
    return rig.shoot(None if position_mm is None else Stop(np.array(position_mm)), 0.001, rig.whole_sensor)


def test_the_shutdown_preset_switches_the_lamp_off(scope):
    scope.rig().close()
    assert scope.lamp == [0]


def test_a_homing_that_blocks_is_announced_and_holds_up_neither_stop_nor_the_lamp(scope):
    rig, notices = scope.rig(), []
    scope.homed.clear()

    def hear(event):
        if isinstance(event, lfcalib.Notice):
            notices.append((event.text, scope.homing.is_set()))

    session = Session(rig.calls.control, hear)
    threading.Thread(target=lambda: scope.homing.wait() and session.control.stop()).start()
    with pytest.warns(UserWarning, match="still homing"), pytest.raises(lfcalib.Interrupted):
        session.home(rig)
        rig.calls.falls_idle(2)
    assert "Stop may not end" in notices[0][0] and not notices[0][1]
    assert rig.calls.falls_idle(2)
    rig.close()
    assert scope.lamp == [0]
    with pytest.raises(lfcalib.DeviceError, match="still homing"):
        scope.rig()


def test_the_shutter_is_opened_once_and_takes_the_dark_frames_with_nobody_there(scope):
    rig = scope.rig()
    imaging = Session(None, None).prepare_imaging(rig, None)
    assert imaging.dark.level.max() < 12 and shoot(rig).frame.max() == 200
    assert not any(snap.auto for snap in scope.snaps)


def test_the_operator_covers_a_source_that_the_shutter_does_not_hide(scope):
    scope.leaks, asked = True, []

    def ask(request):
        asked.append(request)
        scope.leaks = "cover" not in request

    imaging = Session(None, None, ask).prepare_imaging(scope.rig(), None)
    assert imaging.dark.level.max() < 12 and len(asked) == 2 and scope.leaks


@pytest.mark.parametrize(
    ("line", "settings", "auto_and_open"),
    [
        ("Property,Core,AutoShutter,0\n", {}, (False, False)),
        ("Property,Core,AutoShutter,0\n", {"shutter": "open"}, (False, True)),
        ("", {"shutter": "auto"}, (True, False)),
        ("", {"set_properties": {"Core": {"AutoShutter": True}}}, (True, False)),
    ],
)
def test_the_shutter_does_what_the_configuration_or_the_recipe_asks(scope, line, settings, auto_and_open):
    shoot(scope.rig(CONFIG + line, **settings))
    assert (scope.snaps[-1].auto, scope.snaps[-1].open) == auto_and_open


@pytest.mark.parametrize("wish", [{"Lamp": {"State": 3}}, {"Lamp.State": 3}])
def test_the_recipe_sets_any_devices_properties(scope, wish):
    rig = scope.rig(set_properties=wish | {"Binning": 2})
    assert rig.camera._core.mmc.getState("Lamp") == 3 and rig.camera_info.sensor_px == (256, 256)


def test_after_a_camera_fault_the_stage_is_back_in_place_before_the_frame(scope):
    rig = scope.rig()
    scope.failures = 2
    shot = shoot(rig, (0.01, 0.01, 0.03))
    assert scope.snaps[-1].um == pytest.approx((10, 10, 30), abs=0.02)
    assert scope.snaps[-1].um == pytest.approx(1e3 * shot.reported_mm)
    scope.failures, taken = 2, len(scope.snaps)
    with pytest.raises(lfcalib.DeviceError, match="lost its position"):
        shoot(rig, (0.5, 0.01, 0.03))
    assert len(scope.snaps) == taken


def test_a_gain_of_any_name_is_noted_for_resume_and_the_exposure_is_not(scope):
    def details(**properties):
        rig = scope.rig(set_properties=properties)
        rig.close()
        return rig.camera_info.details

    assert details() == details(Exposure=3, CCDTemperature=-5) != details(**{"Photon Conversion Factor": 2})


def comes_true(condition):
    deadline = time.monotonic() + 4
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.005)
    return condition()


@pytest.mark.filterwarnings("ignore:.*still homing")
def test_the_shutter_is_closed_before_a_homing_that_blocks(scope):
    rig = scope.rig()
    shoot(rig)
    mmc, was_open = rig.camera._core.mmc, []
    scope.homed.clear()

    def stop():
        scope.homing.wait()
        was_open.append(mmc.getShutterOpen())
        rig.calls.control.stop()

    threading.Thread(target=stop).start()
    with pytest.raises(lfcalib.Interrupted):
        rig.home()
    assert was_open == [False] and not mmc.getShutterOpen()


@pytest.mark.filterwarnings("ignore:.*still homing")
def test_closing_the_camera_closes_the_shutter_while_the_stage_blocks(scope):
    rig, cancel = scope.rig(), threading.Event()
    shoot(rig)
    mmc = rig.camera._core.mmc
    scope.homed.clear()
    threading.Thread(target=lambda: scope.homing.wait() and cancel.set()).start()
    with pytest.raises(lfcalib.Interrupted):
        rig.stage.home(cancel)
    rig.camera.close()
    assert comes_true(lambda: not mmc.getShutterOpen())


@pytest.mark.parametrize("waits_for_a_frame", [True, False])
def test_a_pause_closes_the_shutter_and_the_next_frame_is_lit(scope, waits_for_a_frame):
    rig = scope.rig()
    shoot(rig)
    mmc = rig.camera._core.mmc
    assert mmc.getShutterOpen()
    rig.calls.control.pause()
    run = threading.Thread(target=(lambda: shoot(rig)) if waits_for_a_frame else rig.calls.checkpoint)
    run.start()
    has_closed = comes_true(lambda: not mmc.getShutterOpen())
    rig.calls.control.proceed()
    run.join()
    assert has_closed and shoot(rig).frame.max() == 200 and all(snap.open for snap in scope.snaps)


def test_the_shutter_closes_when_a_run_gives_a_borrowed_rig_back(scope, tmp_path):
    session = Session(None, None)
    session.rig = scope.rig()
    with session.devices(load_recipe(next(tmp_path.glob("*.toml")))) as rig:
        shoot(rig)
    assert rig.calls.falls_idle(4) and not rig.camera._core.mmc.getShutterOpen()


@pytest.mark.parametrize("name", ["ExposureTimeAbs", "Integration rows"])
def test_our_own_change_of_exposure_is_no_other_camera(scope, monkeypatch, name):
    """Allied Vision's adapter has a property for each of the camera's features, and a camera keeps its exposure."""
    kept = SimpleNamespace(ms=7.0)

    class Core(pymmcore.CMMCore):
        def getDevicePropertyNames(self, label):
            return (*super().getDevicePropertyNames(label), name)

        def getProperty(self, label, key):
            return str(1e3 * kept.ms) if key == name else super().getProperty(label, key)

        def isPropertyReadOnly(self, label, key):
            return key != name and super().isPropertyReadOnly(label, key)

        def setExposure(self, ms):
            kept.ms = ms

        def getExposure(self):
            return kept.ms

    monkeypatch.setattr(pymmcore, "CMMCore", Core)
    first = scope.rig()
    shoot(first)
    first.close()
    info, second = first.camera_info, scope.rig()
    assert kept.ms == 1 and second.camera_info == info
    stored = {"stage": first.stage_info.identity, "camera": info.identity, "saturation_counts": info.saturation_counts}
    if name == "ExposureTimeAbs":
        # Released versions stored this property.
        require_same_devices(second, stored | {"camera_details": f"{info.details}, {name} 7000.0"}, info)
    with pytest.raises(lfcalib.InputError, match="was Gain 3"):
        require_same_devices(second, stored | {"camera_details": info.details.replace("Gain 0", "Gain 3")}, info)
