"""Thorlabs' APT protocol."""

import struct
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from lfcalib import DeviceError, StageInfo
from lfcalib.devices.protocols import UNLIMITED, Position, triple
from lfcalib.recipe.schema import Span
from lfcalib_drivers.stages.link import Link
from lfcalib_drivers.stages.serial_stage import AXES, HOME_ADVICE, PerAxis, SerialStage

_HOST, _CUBE, _RACK, _BAY_ZERO, _HAS_PAYLOAD, _CHANNEL = 0x01, 0x50, 0x11, 0x20, 0x80, 1
_ASK_INFO, _INFO, _STOP_UPDATES, _NO_FLASH, _ERROR, _RICH_ERROR = 0x0005, 0x0006, 0x0012, 0x0018, 0x0080, 0x0081
_ENABLE, _ASK_POSITION, _POSITION, _ASK_BITS, _BITS = 0x0210, 0x0411, 0x0412, 0x0429, 0x042A
_HOME, _HOMED, _MOVE, _STOP, _STOPPED, _ALIVE = 0x0443, 0x0444, 0x0453, 0x0465, 0x0466, 0x0492
_RAMPED = 2
_ON_LIMIT, _IN_MOTION, _IS_HOMED, _MOTION_ERROR, _IS_ENABLED = 0x3, 0x2F0, 0x400, 0x4000, 0x80000000
# Over USB a controller goes quiet after about 50 messages unless it hears that the host is alive.
_ALIVE_EVERY_MESSAGES, _ALIVE_EVERY_S = 10, 0.5
_Bay = Annotated[int, Field(ge=1, le=10)]


class _Motor:
    """One address on one link, and what it has said unasked. Motors in a rack share a link, and know their `peers`."""

    def __init__(self, link: Link, address: int, peers: list["_Motor"]) -> None:
        self.link, self.address, self._peers = link, address, peers
        self.events: dict[int, bytes] = {}
        self._unacknowledged, self._alive_at = 0, 0.0
        peers.append(self)

    def send(self, message: int, first: int = _CHANNEL, second: int = 0, payload: bytes = b"") -> None:
        if self._unacknowledged >= _ALIVE_EVERY_MESSAGES or time.monotonic() - self._alive_at > _ALIVE_EVERY_S:
            self._unacknowledged, self._alive_at = 0, time.monotonic()
            self.send(_ALIVE, 0)
        if payload:
            self.link.write(struct.pack("<HHBB", message, len(payload), self.address | _HAS_PAYLOAD, _HOST) + payload)
        else:
            self.link.write(struct.pack("<HBBBB", message, first, second, self.address, _HOST))

    def ask(self, request: int, reply: int, least_bytes: int, first: int = _CHANNEL) -> bytes:
        self.drain()
        self.events.pop(reply, None)
        self.send(request, first)
        frames = self.link.messages(_frame_length)
        while len(self.events.get(reply, b"")) < least_bytes:
            self._file(next(frames))
        self.link.answered()
        return self.events.pop(reply)

    def drain(self) -> None:
        while (frame := self.link.poll(_frame_length)) is not None:
            self._file(frame)

    def _file(self, frame: bytes) -> None:
        if len(frame) >= 6:
            # A lone cube may sign its replies with another address than the one that it answers to.
            sender = next((motor for motor in self._peers if motor.address == frame[5]), self)
            sender.events[int.from_bytes(frame[:2], "little")] = frame[6:]
            sender._unacknowledged += 1


def _frame_length(received: bytearray) -> int:
    """Frames have no terminator, so a header that cannot be one is passed over a byte at a time."""
    if len(received) < 6:
        return 0
    payload = int.from_bytes(received[2:4], "little") if received[4] & _HAS_PAYLOAD else 0
    if received[4] & ~_HAS_PAYLOAD > _HOST or payload > 255 or not received[5]:
        return 1
    return 6 + payload if len(received) >= 6 + payload else 0


@dataclass(kw_only=True)
class AptStage(SerialStage):
    """Thorlabs APT controllers: three cubes on three ports, or a rack on one."""

    family = "Thorlabs stage"

    port: str | tuple[str, str, str]
    counts_per_mm: PerAxis
    travel_mm: tuple[Span, Span, Span] | None = None
    serials: tuple[int, int, int] | None = None  # of the x, y and z cubes; the ports may then come in any order
    bays: tuple[_Bay, _Bay, _Bay] = (1, 2, 3)
    rtscts: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.travel_mm is None:
            raise ValueError("travel_mm is missing; an APT controller does not know its stage's travel")

    @property
    def resolution_mm(self) -> Position:
        return triple([1 / counts for counts in self.counts_per_mm])

    def _connect(self) -> StageInfo:
        if isinstance(self.port, str):
            link, rack = self._wake(self.port), list[_Motor]()
            self._motors = [_Motor(link, _BAY_ZERO + bay, rack) for bay in self.bays]
            known = [_identify(_Motor(link, _RACK, rack))] * 3
        else:
            self._motors = [_Motor(self._wake(port), _CUBE, []) for port in self.port]
            known = [_identify(motor) for motor in self._motors]
            numbers = [number for number, _ in known]
            if self.serials is not None:
                if sorted(numbers) != sorted(self.serials):
                    raise self._fault(
                        f"the cubes have the serial numbers {numbers}, not {list(self.serials)} (stage.serials)."
                    )
                order = [numbers.index(number) for number in self.serials]
                self._motors, known = [self._motors[k] for k in order], [known[k] for k in order]
        for motor in self._motors:
            motor.send(_NO_FLASH, 0)
            motor.send(_STOP_UPDATES, 0)
            motor.send(_ENABLE, _CHANNEL, 1)
        names = (
            f"{AXES[k]}: {model} #{number}, {self.counts_per_mm[k]:.10g} counts/mm"
            for k, (number, model) in enumerate(known)
        )
        return StageInfo(f"Thorlabs ({'; '.join(names)})", UNLIMITED, self.resolution_mm)

    def _wake(self, port: str) -> Link:
        link = self._open_link(port, self.rtscts)
        # Not every port has handshake lines.
        with suppress(OSError):
            link.port.rts = True
        time.sleep(0.05)
        link.discard_input()
        return link

    def _start_move(self, target_mm: Position, axes: list[int]) -> None:
        for k in axes:
            if not self._bits(k) & _IS_HOMED:
                raise self._fault(f"{AXES[k]} is not homed, or has lost power. {HOME_ADVICE}")
        for k in axes:
            self._motors[k].events.clear()
            self._motors[k].send(
                _MOVE, payload=struct.pack("<Hi", _CHANNEL, round(target_mm[k] * self.counts_per_mm[k]))
            )

    def _has_stopped(self, target_mm: Position, axes: list[int]) -> bool:
        for k in axes:
            bits, events = self._bits(k), self._motors[k].events
            if not bits & _IS_HOMED:
                raise self._fault(f"{AXES[k]} lost its home position in mid-move: the controller was reset.")
            if bits & _IN_MOTION:
                return False
            # The bits may lag the command, and a completion may be an earlier move's; the position settles both.
            if not self._is_at(self._axis_mm(k), target_mm[k], k):
                if bits & _ON_LIMIT and _STOPPED in events:
                    raise self._fault(f"{AXES[k]} ran onto a limit switch.")
                return False
        return True

    def _read_position(self) -> Position:
        return triple([self._axis_mm(k) for k in range(3)])

    def _start_homing(self) -> None:
        for motor in self._motors:
            motor.drain()
            motor.events.clear()
            motor.send(_ENABLE, _CHANNEL, 1)
            motor.send(_HOME)

    def _has_homed(self) -> bool:
        bits = [self._bits(k) for k in range(3)]
        return all(
            _HOMED in motor.events and not own & _IN_MOTION for motor, own in zip(self._motors, bits, strict=True)
        )

    def _halt(self) -> None:
        for motor in self._motors:
            # One unplugged cube must not keep the others running.
            with suppress(DeviceError):
                motor.send(_STOP, _CHANNEL, _RAMPED)

    def _axis_mm(self, k: int) -> float:
        return struct.unpack_from("<i", self._motors[k].ask(_ASK_POSITION, _POSITION, 6), 2)[0] / self.counts_per_mm[k]

    def _bits(self, k: int) -> int:
        motor = self._motors[k]
        (bits,) = struct.unpack_from("<I", motor.ask(_ASK_BITS, _BITS, 6), 2)
        if (rich := motor.events.pop(_RICH_ERROR, None)) is not None:
            raise self._fault(f"{AXES[k]} reports error {int.from_bytes(rich[2:4], 'little')}: {_text(rich[4:])}")
        if motor.events.pop(_ERROR, None) is not None:
            raise self._fault(f"{AXES[k]} reports a fault that needs attention; see the controller's display.")
        if bits & _MOTION_ERROR:
            raise self._fault(f"{AXES[k]} has a motion error: it is blocked or overloaded.")
        if not bits & _IS_ENABLED:
            raise self._fault(
                f"{AXES[k]} is disabled: the controller was reset or has shut the motor off. {HOME_ADVICE}"
            )
        return int(bits)


def _identify(motor: _Motor) -> tuple[int, str]:
    number, model = struct.unpack_from("<i8s", motor.ask(_ASK_INFO, _INFO, 12, first=0))
    return number, _text(model)


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1").strip()
