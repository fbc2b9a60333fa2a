"""A Thorlabs cube with one axis, or a rack with bays."""

import struct
import time

from emulators.controller import Controller

COUNTS_PER_MM = 34304
QUIET_AFTER_MESSAGES = 50
# By the message that sets them: velocity, homing and limit switches.
SOUND = {
    0x0413: struct.pack("<Hiii", 1, 0, 393, 1534735),
    0x0440: struct.pack("<HHHii", 1, 2, 1, 767367, 10291),
    0x0423: struct.pack("<HHHiiH", 1, 2, 2, 0, 0, 1),
}
# As users have found a cube after power-up: it homes forward, away from its switch.
FORGOTTEN = SOUND | {0x0440: struct.pack("<HHHii", 1, 1, 1, 767367, 10291)}


class Apt(Controller):
    def __init__(self, port, axes, serial=27000001, model=None):
        self.model = model or ("KDC101" if len(axes) == 1 else "BBD303")
        self._is_cube = self.model.startswith("K")
        self.by_address = {0x50: axes[0]} if self._is_cube else dict(zip((0x21, 0x22, 0x23), axes, strict=False))
        self.parameters = {address: dict(SOUND) for address in self.by_address}
        self.signs_with_zero, self.short_by_counts = False, 0
        self.serial, self.enabled, self.fault_bits, self.bits_lag_s = serial, set(), 0, 0.0005
        self._awaited, self._unacknowledged = {}, {}
        super().__init__(port, axes)

    def power_cycle(self):
        self.enabled.clear()
        self._awaited.clear()
        for axis in self.axes:
            axis.halt()
            axis.is_homed = False

    def forget(self):
        self.parameters = {address: dict(FORGOTTEN) for address in self.by_address}

    def break_down(self):
        self.axes[0].halt()
        self._awaited.clear()
        self.fault_bits = 0x4000

    def complain(self, text):
        self._send(next(iter(self.by_address)), 0x0081, struct.pack("<HH64s", 0x0453, 43, text.encode()))

    def tick(self):
        for address, (message, _) in list(self._awaited.items()):
            if not self.by_address[address].is_moving:
                del self._awaited[address]
                self.by_address[address].is_homed |= message == 0x0444
                self._send(address, message, b"" if message == 0x0444 else self._status(address))

    def digest(self):
        while len(self.pending) >= 6:
            message, length, destination, _ = struct.unpack_from("<HHBB", self.pending)
            end = 6 + (length if destination & 0x80 else 0)
            if len(self.pending) < end:
                return
            frame, self.pending[:end] = bytes(self.pending[:end]), b""
            address = destination & 0x7F
            if message == 0x0492:
                self._unacknowledged[address] = 0
            elif message == 0x0005 and address == (0x50 if self._is_cube else 0x11):
                model = self.model.encode()
                self._send(address, 0x0006, struct.pack("<i8sH4B60xHHH", self.serial, model, 16, 1, 0, 2, 0, 1, 0, 1))
            elif address in self.by_address:
                self._obey(address, message, frame)

    def _obey(self, address, message, frame):
        axis = self.by_address[address]
        if message == 0x0210:
            (self.enabled.add if frame[3] == 1 else self.enabled.discard)(address)
        elif message in SOUND:
            self.parameters[address][message] = frame[6:]
        elif message - 1 in SOUND:
            self._send(address, message + 1, self.parameters[address][message - 1])
        elif message == 0x0411:
            self._send(address, 0x0412, self._status(address)[:6])
        elif message == 0x0429:
            self._send(address, 0x042A, b"\x01\x00" + self._status(address)[10:])
        elif message == 0x0465:
            axis.halt()
            self._awaited[address] = 0x0466, 0
        elif message in (0x0443, 0x0453) and address in self.enabled:
            if message == 0x0443:
                axis.go(0.0 if self.parameters[address][0x0440][2] == 2 else 25.0)
            else:
                axis.go((struct.unpack_from("<i", frame, 8)[0] - self.short_by_counts) / COUNTS_PER_MM)
            self._awaited[address] = 0x0444 if message == 0x0443 else 0x0464, time.monotonic()

    def _status(self, address):
        axis, (awaited, since) = self.by_address[address], self._awaited.get(address, (0, 0))
        is_seen_moving = axis.is_moving and time.monotonic() - since > self.bits_lag_s
        bits = self.fault_bits | 0x400 * axis.is_homed | 0x80000000 * (address in self.enabled)
        bits |= is_seen_moving * (0x200 if awaited == 0x0444 else 0x10 if axis.target_mm > axis.position_mm else 0x20)
        return struct.pack("<HiHHI", 1, round(axis.position_mm * COUNTS_PER_MM), 0, 0, bits)

    def _send(self, address, message, payload):
        self._unacknowledged[address] = self._unacknowledged.get(address, 0) + 1
        if self._unacknowledged[address] <= QUIET_AFTER_MESSAGES:
            source = 0 if self.signs_with_zero else address
            self.say(struct.pack("<HHBB", message, len(payload) or 1, 0x81 if payload else 0x01, source) + payload)
