"""Each emulator against somebody else's client or codec, so that it cannot share a mistake with our driver."""

import threading
import time

import pytest
import serial
import thorlabs_apt_protocol as apt
from zaber_motion import BadDataException, MovementFailedException
from zaber_motion.ascii import Connection

from emulators.stages import emulated


@pytest.fixture
def pystages():
    return pytest.importorskip("pystages", reason="it needs `pip install --no-deps pystages`, as it declares PyQt6")


def test_zabers_own_library_drives_the_zaber_emulator(tmp_path):
    with emulated("zaber", tmp_path) as bench, Connection.open_serial_port(bench.table["port"]) as connection:
        devices = connection.detect_devices(identify_devices=False)
        assert [device.device_address for device in devices] == [1, 2, 3]
        axis = devices[1].get_axis(1)
        axis.home()
        axis.move_absolute(6400)
        assert axis.get_position() == 6400 and bench.true_position_mm() == pytest.approx([12.5, 1, 12.5])
        with pytest.raises(BadDataException):
            axis.move_absolute(9_999_999)
        bench.set(speed_mm_per_s=1.0)
        axis.move_absolute(150_000, wait_until_idle=False)
        assert axis.is_busy()
        axis.stop()
        assert not axis.is_busy()
        threading.Timer(0.2, bench.do, ["break_down"]).start()
        with pytest.raises(MovementFailedException, match="FS"):
            devices[0].get_axis(1).move_absolute(0)


def test_pystages_drives_the_gcs_emulator(tmp_path, pystages):
    with emulated("pi-gcs", tmp_path) as bench:
        stage = pystages.PI(bench.table["port"], addresses=[1, 2, 3])
        assert all("C-863" in identity for identity in stage.idn())
        bench.set(speed_mm_per_s=40.0)
        stage.position = pystages.Vector(1.002, 2, 3)
        assert stage.is_moving
        stage.wait_move_finished()
        assert stage.position.data == pytest.approx([1.002, 2, 3]) == bench.true_position_mm()
        stage.move(2, 99)
        assert stage.query("ERR", 2) == ["7"]
        stage.serial.close()


def test_pystages_drives_the_grbl_emulator(tmp_path, pystages):
    with emulated("grbl", tmp_path) as bench:
        router = pystages.CNCRouter(bench.table["port"], reset_wait_time=0.2)
        assert router.atr[0].startswith("Grbl 1.1") and bench.controllers[0].settings[10] == 3
        router.position = pystages.Vector(-1, -2, -3)
        router.wait_move_finished()
        assert router.position.data == pytest.approx([-1, -2, -3])
        assert bench.true_position_mm() == pytest.approx([-2.5, -4, -6])
        with pytest.raises(pystages.CNCError, match="Soft limit"):
            router.position = pystages.Vector(50, 0, 0)
        router.serial.close()


@pytest.mark.parametrize(
    ("wiring", "board", "motor"), [("thorlabs-apt", 0x50, 0x50), ("thorlabs-apt rack", 0x11, 0x21)]
)
def test_the_apt_codec_talks_with_the_apt_emulator(tmp_path, wiring, board, motor):
    with emulated(wiring, tmp_path) as bench, serial.Serial(bench.controllers[0].port, 115200, timeout=0.05) as port:
        replies, route = apt.Unpacker(port, on_error="raise"), {"source": 1, "dest": motor, "chan_ident": 1}

        def answer(request):
            port.write(request)
            while not port.in_waiting:
                time.sleep(0.005)
            return next(replies)

        info = answer(apt.hw_req_info(source=1, dest=board))
        assert info.serial_number == 27000001 and info.model_number.strip(b"\0") in (b"KDC101", b"BBD303")
        port.write(apt.mod_set_chanenablestate(enable_state=1, **route))
        assert answer(apt.mot_move_home(**route)).msg == "mot_move_homed"
        done = answer(apt.mot_move_absolute(position=34304, **route))
        assert (done.msg, done.position, done.homed, done.channel_enabled) == ("mot_move_completed", 34304, True, True)
        assert answer(apt.mot_req_poscounter(**route)).position == 34304 and bench.axes[0].position_mm == 1
        bits = answer(bytes([0x29, 0x04, 1, 0, motor, 1]))
        assert (bits.msg, bits.homed, bits.moving_forward) == ("mot_get_statusbits", True, False)
        assert answer(apt.mot_move_stop(stop_mode=2, **route)).msg == "mot_move_stopped"
        bench.controllers[0].complain("Overcurrent")
        assert answer(b"").code == 43
