"""Serial lines, on which each byte takes its time."""

from collections import deque
from collections.abc import Callable

from kinest.boards.pins import Uart
from kinest.emulator.chip import FIRST_IRQ, NEVER, Chip, Gate, Peripheral

STATUS, DATA, BAUD_RATE, CONTROL, CONTROL_3 = 0x00, 0x04, 0x08, 0x0C, 0x14
OVERRUN, RECEIVED, COMPLETE, EMPTY = 0x08, 0x20, 0x40, 0x80  # the last three also enable interrupts
RECEIVER_ON, SENDER_ON = 0x2004, 0x2008
SEND_BY_DMA = 0x80  # in CONTROL_3
BITS_PER_BYTE = 10
# What a receiver tolerates, from the reference manual: less if its divider has a fraction.
TOLERANCE, TOLERANCE_WITH_FRACTION = 0.0375, 0.0333
BATCH = 64

# A byte, when its stop bit ends, and its baud rate.
Listener = Callable[[int, float, float], None]


def as_received(byte: int, sent_baud: float, own_baud: float, tolerance: float) -> int:
    """At the wrong rate, bits are sampled twice or skipped."""
    if abs(sent_baud / own_baud - 1) <= tolerance:
        return byte
    return (byte << 1 | 1) & 0xFF if sent_baud < own_baud else byte >> 1 | 0x80


class Usart(Peripheral):
    """It holds one byte each way beside the one on the line; a byte not read in time is lost."""

    def __init__(self, chip: Chip, uart: Uart, gate: Gate, bus_mhz: Callable[[], float]) -> None:
        super().__init__(chip, uart.base, gate)
        self.irq, self._bus_mhz = uart.irq, bus_mhz
        self.listener: Listener = lambda byte, end_us, baud: None
        self.sent_until_us = 0.0
        self.overruns = 0
        self.depth: float = 1  # how many received bytes it holds
        self._room = self._batch = 1
        self._baud, self._byte_us = 1.0, 0.0
        self._arriving: deque[tuple[float, int, float]] = deque()
        self.arrived: deque[int] = deque()
        self._overrun = False

    def use_batches(self, *, sending: bool, receiving: bool) -> None:
        """Quicker to simulate: one interrupt, which takes no time, moves many bytes."""
        self._room = BATCH if sending else 1
        self._batch, self.depth = (BATCH, NEVER) if receiving else (1, 1)
        self.chip.state.takes_no_time[FIRST_IRQ + self.irq] = receiving
        self.chip.state.post_room = 0
        self._wake()

    def deliver(self, byte: int, end_us: float, baud: float) -> None:
        """Puts a byte on the line that it listens to, after those that are there already."""
        self._arriving.append((end_us, byte, baud))
        if len(self._arriving) == 1:
            self.chip.core.release_reads()
        if len(self._arriving) <= self._batch:
            self._plan()

    def settle(self) -> None:
        """Takes in the bytes that have arrived by now."""
        arriving, now_us = self._arriving, self.chip.now_us
        while arriving and arriving[0][0] <= now_us:
            _, byte, baud = arriving.popleft()
            if self.get(CONTROL) & RECEIVER_ON != RECEIVER_ON or not self._byte_us:
                continue
            if len(self.arrived) >= self.depth:
                self._overrun = True
                self.overruns += 1
                continue
            tolerance = TOLERANCE_WITH_FRACTION if self.get(BAUD_RATE) & 15 else TOLERANCE
            self.arrived.append(as_received(byte, baud, self._baud, tolerance))

    def next_arrival_us(self) -> float:
        """Of the last byte of the next batch."""
        count = min(len(self._arriving), self._batch)
        return self._arriving[count - 1][0] if count else NEVER

    def _empty_at_us(self) -> float:
        return self.sent_until_us - self._room * self._byte_us

    def _status(self) -> int:
        now_us = self.chip.now_us
        status = RECEIVED if self.arrived else 0
        status |= OVERRUN if self._overrun else 0
        status |= EMPTY if now_us >= self._empty_at_us() else 0
        return status | (COMPLETE if now_us >= self.sent_until_us else 0)

    def _plan(self) -> None:
        """Sets the interrupt line, and wakes when that may next rise."""
        control, status = self.get(CONTROL), self._status()
        asking = status | RECEIVED if self._overrun else status
        self.chip.set_line(self.irq, bool(asking & control & (RECEIVED | COMPLETE | EMPTY)))
        wake_us = self.next_arrival_us() if control & RECEIVED else NEVER
        if control & ~status & EMPTY:
            wake_us = min(wake_us, self.sent_until_us - self._byte_us)
        if control & ~status & COMPLETE:
            wake_us = min(wake_us, self.sent_until_us)
        self.chip.schedule(self._wake, wake_us)

    def _wake(self) -> None:
        self.settle()
        self._plan()

    def _offer_room(self) -> None:
        """The core may then gather the bytes that are written, and pass them on together."""
        backlog = max(self.sent_until_us - self.chip.now_us, 0) / (self._byte_us or NEVER)
        state = self.chip.state
        state.post_address, state.post_room = self.base + DATA, max(int(self._room - backlog), 0)
        state.post_clears, self.chip.core.on_posted = COMPLETE, self._send_posted

    def _send_posted(self, data: bytes) -> None:
        for byte in data:
            self.send(byte)
        self._plan()

    def read(self, offset: int) -> int:
        if offset == STATUS:
            self.settle()
            if self._room > 1 and not self.arrived:
                self._offer_room()
            return self._status()
        if offset != DATA:
            return self.get(offset)
        self.settle()
        byte, self._overrun = self.arrived.popleft() if self.arrived else 0, False
        if not self.arrived:
            self._plan()
        return byte

    def steady_until_us(self, offset: int) -> float:
        if offset != STATUS or self.arrived:
            return 0.0
        now_us = self.chip.now_us
        changes_us = (self._empty_at_us(), self.sent_until_us)
        soonest_us = self._arriving[0][0] if self._arriving else NEVER
        return min([soonest_us, *(at_us for at_us in changes_us if at_us > now_us)])

    def send(self, byte: int) -> None:
        if self.get(CONTROL) & SENDER_ON == SENDER_ON and self._byte_us:
            self.sent_until_us = max(self.sent_until_us, self.chip.now_us) + self._byte_us
            self.listener(byte, self.sent_until_us, self._baud)

    def write(self, offset: int, value: int) -> None:
        if offset == DATA:
            if self.chip.now_us >= self._empty_at_us():  # or else it is lost
                self.send(value & 0xFF)
            if not self.get(CONTROL) & (COMPLETE | EMPTY):
                return
        else:
            self.settle()
            self.registers[offset] = value
        if offset == BAUD_RATE:
            self._baud = 1e6 * self._bus_mhz() / max(value, 1)
            self._byte_us = 1e6 * BITS_PER_BYTE / self._baud if value >= 16 else 0.0
        self._plan()
