"""The STM32F405's USB device controller, and a computer that has opened its serial port."""

import struct
from collections import deque
from collections.abc import Callable

from kinest.emulator.chip import Chip, Peripheral

BASE, IRQ = 0x50000000, 67
# The global registers.
AHB_SETUP, RESET, STATUS, MASK, POP_STATUS = 0x08, 0x10, 0x14, 0x18, 0x20
AHB_IDLE, INTERRUPTS_ON = 1 << 31, 1
FRAME_START, RECEIVED, BUS_RESET, ENUMERATED, IN_EVENT, OUT_EVENT = (
    1 << bit for bit in (3, 4, 12, 13, 18, 19)
)
# The device's, from 0x800; then each endpoint's control, events, size and room.
DEVICE_STATUS, ENDPOINT_EVENTS, EMPTY_MASK = 0x08, 0x18, 0x34
IN_ENDPOINTS, OUT_ENDPOINTS, ENDPOINT_BYTES = 0x100, 0x300, 0x20
CONTROL, EVENTS, SIZE, ROOM = 0x00, 0x08, 0x10, 0x18
ENABLED, COMPLETE, SETUP_DONE, FIFO_EMPTY = 1 << 31, 1, 8, 0x80
FULL_SPEED, FIFO_WORDS, ENDPOINTS = 3 << 1, 128, 4
OUT_DATA, SETUP_DATA = 2, 6
PACKET_BYTES, PACKET_US, FRAME_US = 64, 60, 1000
# MicroPython's serial port, beside its disk.
SERIAL_ENDPOINT, SERIAL_INTERFACE = 3, 1
REQUESTS = (
    struct.pack("<BBHHH", 0x00, 5, 1, 0, 0),  # set the address
    struct.pack("<BBHHH", 0x00, 9, 1, 0, 0),  # set the configuration
    struct.pack("<BBHHH", 0x21, 0x22, 3, SERIAL_INTERFACE, 0),  # raise DTR
)


def _in_endpoint(number: int) -> int:
    """The offset of its first register."""
    return IN_ENDPOINTS + ENDPOINT_BYTES * number


def _out_endpoint(number: int) -> int:
    return OUT_ENDPOINTS + ENDPOINT_BYTES * number


class Usb(Peripheral):
    def __init__(self, chip: Chip) -> None:
        super().__init__(chip, BASE)
        chip.core.map_registers(BASE, 0x10000)
        self.device = _Device(self, BASE + 0x800)
        for endpoint in range(ENDPOINTS):
            _Fifo(self, endpoint)
        self.to_host: Callable[[int, float], None] = lambda byte, end_us: None
        self.from_host = bytearray()
        self.words: deque[int] = deque()  # of the packet that is being read
        self._packets: deque[tuple[int, int, bytes]] = deque()  # kind, endpoint and data
        self._steps: deque[int | bytes] = deque([BUS_RESET, ENUMERATED, *REQUESTS])

    def plug(self) -> None:
        self.chip.schedule(self._start_frame, self.chip.now_us + FRAME_US)

    def _start_frame(self) -> None:
        """The computer takes one step in each frame."""
        self.plug()
        if not self.get(AHB_SETUP) & INTERRUPTS_ON:
            return
        self.registers[STATUS] = self.get(STATUS) | FRAME_START
        if not self._steps:
            self.offer_data()
        elif not self._status() & ~FRAME_START & self.get(MASK):
            step = self._steps.popleft()
            if isinstance(step, int):
                self.registers[STATUS] |= step
            else:
                self._packets.append((SETUP_DATA, 0, step))
        self.update()

    def offer_data(self) -> None:
        control = _out_endpoint(SERIAL_ENDPOINT)
        if self.from_host and not self._steps and self.device.get(control) & ENABLED:
            self.device.registers[control] &= ~ENABLED
            self._packets.append((OUT_DATA, SERIAL_ENDPOINT, bytes(self.from_host[:PACKET_BYTES])))
            del self.from_host[:PACKET_BYTES]
            self.update()

    def _status(self) -> int:
        events = self.device.read(ENDPOINT_EVENTS)
        status = self.get(STATUS) | (RECEIVED if self._packets else 0)
        return status | (IN_EVENT if events & 0xFFFF else 0) | (OUT_EVENT if events >> 16 else 0)

    def update(self) -> None:
        self.chip.set_line(
            IRQ, bool(self.get(AHB_SETUP) & INTERRUPTS_ON and self._status() & self.get(MASK))
        )

    def _pop_packet(self) -> int:
        kind, endpoint, data = self._packets.popleft()
        self.words = deque(
            int.from_bytes(data[i : i + 4], "little") for i in range(0, len(data), 4)
        )
        events = _out_endpoint(endpoint) + EVENTS
        self.device.raise_event(events, SETUP_DONE if kind == SETUP_DATA else COMPLETE)
        return kind << 17 | len(data) << 4 | endpoint

    def read(self, offset: int) -> int:
        if offset == POP_STATUS and self._packets:
            return self._pop_packet()
        if offset == RESET:
            return AHB_IDLE
        return self._status() if offset == STATUS else self.get(offset)

    def write(self, offset: int, value: int) -> None:
        self.registers[offset] = self.get(offset) & ~value if offset == STATUS else value
        self.update()


class _Device(Peripheral):
    def __init__(self, usb: Usb, base: int) -> None:
        super().__init__(usb.chip, base)
        self._usb = usb
        self.written = [bytearray() for _ in range(ENDPOINTS)]

    def _size(self, endpoint: int) -> int:
        return self.get(_in_endpoint(endpoint) + SIZE) & 0x7FFFF

    def _is_ready(self, endpoint: int) -> bool:
        enabled = self.get(_in_endpoint(endpoint)) & ENABLED
        return bool(enabled) and len(self.written[endpoint]) >= self._size(endpoint)

    def _in_events(self, endpoint: int) -> int:
        enabled = self.get(_in_endpoint(endpoint)) & ENABLED
        hungry = enabled and self.get(EMPTY_MASK) >> endpoint & 1 and not self._is_ready(endpoint)
        return self.get(_in_endpoint(endpoint) + EVENTS) | (FIFO_EMPTY if hungry else 0)

    def raise_event(self, offset: int, event: int) -> None:
        self.registers[offset] = self.get(offset) | event
        self._usb.update()

    def plan_sending(self) -> None:
        if ready := [k for k in range(ENDPOINTS) if self._is_ready(k)]:
            packets = 1 + max(map(self._size, ready)) // PACKET_BYTES
            self.chip.schedule(self._finish_sending, self.chip.now_us + packets * PACKET_US)
        self._usb.update()

    def _finish_sending(self) -> None:
        for endpoint in filter(self._is_ready, range(ENDPOINTS)):
            if endpoint == SERIAL_ENDPOINT:
                for byte in self.written[endpoint][: self._size(endpoint)]:
                    self._usb.to_host(byte, self.chip.now_us)
            self.written[endpoint].clear()
            self.registers[_in_endpoint(endpoint)] &= ~ENABLED
            self.raise_event(_in_endpoint(endpoint) + EVENTS, COMPLETE)

    def read(self, offset: int) -> int:
        if offset == DEVICE_STATUS:
            return FULL_SPEED
        if offset == ENDPOINT_EVENTS:
            ins = [self._in_events(k) for k in range(ENDPOINTS)]
            outs = [self.get(_out_endpoint(k) + EVENTS) for k in range(ENDPOINTS)]
            return sum(bool(ins[k]) << k | bool(outs[k]) << 16 + k for k in range(ENDPOINTS))
        endpoint, register = divmod(offset - IN_ENDPOINTS, ENDPOINT_BYTES)
        if 0 <= endpoint < ENDPOINTS and register in (EVENTS, ROOM):
            return self._in_events(endpoint) if register == EVENTS else FIFO_WORDS
        return self.get(offset)

    def write(self, offset: int, value: int) -> None:
        is_events = offset >= IN_ENDPOINTS and offset % ENDPOINT_BYTES == EVENTS
        self.registers[offset] = self.get(offset) & ~value if is_events else value
        if offset >= OUT_ENDPOINTS:
            self.chip.schedule(self._usb.offer_data, self.chip.now_us + PACKET_US)
        self.plan_sending()


class _Fifo(Peripheral):
    def __init__(self, usb: Usb, endpoint: int) -> None:
        super().__init__(usb.chip, BASE + 0x1000 * (endpoint + 1))
        self._usb, self._endpoint = usb, endpoint

    def read(self, offset: int) -> int:
        return self._usb.words.popleft() if self._usb.words else 0

    def write(self, offset: int, value: int) -> None:
        self._usb.device.written[self._endpoint] += value.to_bytes(4, "little")
        self._usb.device.plan_sending()
