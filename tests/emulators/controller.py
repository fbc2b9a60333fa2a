"""What the stage emulators share: axes that take time to move, and a serial line that can misbehave."""

import os
import select
import termios
import threading
import time
import tty
from contextlib import suppress
from pathlib import Path


class Axis:
    def __init__(self, at_mm=0.0):
        self.speed_mm_per_s, self.is_homed, self.is_blocked = 400.0, True, False
        self._from_mm = self.target_mm = at_mm
        self._since = 0.0

    @property
    def position_mm(self):
        way_mm, gone_mm = self.target_mm - self._from_mm, self.speed_mm_per_s * (time.monotonic() - self._since)
        if self.is_blocked:
            return self._from_mm
        return self.target_mm if gone_mm >= abs(way_mm) else self._from_mm + gone_mm * way_mm / abs(way_mm)

    @property
    def is_moving(self):
        return self.position_mm != self.target_mm

    def go(self, target_mm):
        self._from_mm, self.target_mm, self._since = self.position_mm, target_mm, time.monotonic()

    def halt(self):
        self._from_mm = self.target_mm = self.position_mm


class Controller:
    """A subclass eats commands from `self.pending` in `digest`, and speaks unasked in `tick`."""

    def __init__(self, port, axes):
        self.port, self.axes = str(port), axes
        self.pending, self.heard = bytearray(), bytearray()
        self.is_silent = self.splits_replies = False
        self.lock = threading.RLock()
        self.plug_in()

    def plug_in(self, port=None):
        self.port = str(port or self.port)
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        Path(self.port).symlink_to(os.ttyname(self._far))
        self._is_plugged, self._thread = True, threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._is_plugged:
            self._is_plugged = False
            self._thread.join()
            Path(self.port).unlink()
            os.close(self._near)
            os.close(self._far)

    def say(self, data):
        if self.is_silent:
            return
        for piece in (data[:1], data[1:-1], data[-1:]) if self.splits_replies else (data,):
            with suppress(BlockingIOError):
                os.write(self._near, piece)
            time.sleep(0.001 * self.splits_replies)

    def take_line(self):
        line, end, rest = bytes(self.pending).partition(b"\n")
        if end:
            self.pending[:] = rest
        return line.decode("latin-1") if end else None

    def digest(self):
        raise AssertionError("each family overrides this")

    def tick(self):
        pass

    def _serve(self):
        while self._is_plugged:
            data = os.read(self._near, 4096) if select.select([self._near], [], [], 0.001)[0] else b""
            with self.lock:
                self.heard += data
                if data and termios.tcgetattr(self._far)[4] != termios.B115200:
                    # At another baud rate each side hears only framing errors.
                    self.say(b"\xf8\x80\xfe")
                else:
                    self.pending += data
                    self.tick()
                    self.digest()
