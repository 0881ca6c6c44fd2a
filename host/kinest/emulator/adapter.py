"""The host's serial adapter."""

import random
from collections import deque
from collections.abc import Callable, Iterator

from kinest.boards.board import BAUDS
from kinest.emulator.chip import NEVER
from kinest.emulator.parts import Parts
from kinest.emulator.usart import BITS_PER_BYTE, TOLERANCE, as_received

# A CP2102 or CP2103 makes this rate of any request above the limit (Silicon Labs' AN205).
CP2102_LIMIT, CP2102_TOP_RATE = 670_254, 24e6 / 26


class Adapter:
    def __init__(self, parts: Parts) -> None:
        self.baudrate = BAUDS[0]
        self.on_frame_end: Callable[[], None] = lambda: None
        self._parts, self._random = parts, random.Random(0)
        self._sent_until_us = 0.0
        self._received: deque[tuple[float, int]] = deque(maxlen=1 << 20)
        self._frame_ends_us: deque[float] = deque(maxlen=1 << 14)
        self._latest = 0

    def _true_baud(self) -> float:
        rounds = "cp2102" in self._parts.broken and self.baudrate > CP2102_LIMIT
        return CP2102_TOP_RATE if rounds else self.baudrate

    def _damaged(self, byte: int) -> int:
        if self._parts.byte_error_rate and self._random.random() < self._parts.byte_error_rate:
            return byte ^ 1 << self._random.randrange(8)
        return byte

    def send(self, data: bytes, now_us: float) -> Iterator[tuple[int, float, float]]:
        """Each byte as it reaches the board, with the time of its end and its baud rate."""
        baud = self._true_baud()
        for byte in data:
            self._sent_until_us = max(self._sent_until_us, now_us) + 1e6 * BITS_PER_BYTE / baud
            yield self._damaged(byte), self._sent_until_us, baud

    def hear(self, byte: int, end_us: float, baud: float) -> None:
        self.receive(self._damaged(as_received(byte, baud, self._true_baud(), TOLERANCE)), end_us)

    def receive(self, byte: int, end_us: float) -> None:
        self._received.append((end_us, byte))
        if byte == 0 and self._latest != 0:
            self._frame_ends_us.append(end_us)
            self.on_frame_end()
        self._latest = byte

    def next_frame_end_us(self) -> float:
        return self._frame_ends_us[0] if self._frame_ends_us else NEVER

    def take(self, now_us: float) -> bytes:
        """All that has arrived."""
        data = bytearray()
        while self._received and self._received[0][0] <= now_us:
            data.append(self._received.popleft()[1])
        while self.next_frame_end_us() <= now_us:
            self._frame_ends_us.popleft()
        return bytes(data)
