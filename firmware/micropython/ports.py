"""The two ways to the host. Neither ever waits, as the port's own `read` and `write` would."""

import tracker as link
from machine import UART, mem32
from pyb import USB_VCP
from uctypes import addressof

# `UART.write` returns only when the last byte has left, which is 1.4 ms for a frame. So a stream of
# a DMA controller feeds the serial port instead, and is set through its registers.
AHB1_ENABLE, DMA_CLOCK = 0x40023830, 1 << 20 + link.HOST_DMA
DMA = 0x40025C00 + 0x400 * link.HOST_DMA
CLEAR_FLAGS = DMA + 8 + 4 * (link.HOST_DMA_STREAM // 4)
STREAM_FLAGS = 0x3D << (0, 6, 16, 22)[link.HOST_DMA_STREAM % 4]
CONTROL = DMA + 0x10 + 0x18 * link.HOST_DMA_STREAM
COUNT, TARGET, SOURCE = CONTROL + 4, CONTROL + 8, CONTROL + 12
RUNNING, TO_PERIPHERAL_BYTEWISE = 1, 0x440
USART_DATA, USART_CONTROL_3 = link.HOST_USART + 0x04, link.HOST_USART + 0x14
USART_SENDS_BY_DMA = 0x80

OUTBOX_BYTES = 768
LONGEST_KEYPRESS = 4
TERMINAL_KEYS = b"\r\x03"


def read_waiting(uart: UART, chunk: bytearray) -> int:
    """Asked for more than is there, `readinto` would wait up to 2 ms for it."""
    count = min(uart.any(), len(chunk))
    return count and (uart.readinto(chunk, count) or 0)


class Serial:
    def __init__(self) -> None:
        self.uart, self.reader = UART(link.HOST_UART, link.HOST_BAUD, rxbuf=512), link.Reader()
        self.filling, self.sending = bytearray(OUTBOX_BYTES), bytearray(OUTBOX_BYTES)
        self.filled = 0
        mem32[USART_CONTROL_3] |= USART_SENDS_BY_DMA

    def read(self, chunk: bytearray) -> int:
        self.flush()
        return read_waiting(self.uart, chunk)

    def write(self, data: memoryview | bytes) -> None:
        """Drops the frame whole if the line is behind."""
        end = self.filled + len(data)
        if end <= OUTBOX_BYTES:
            self.filling[self.filled : end] = data
            self.filled = end
        self.flush()

    def flush(self) -> None:
        if not self.filled:
            return
        mem32[AHB1_ENABLE] |= DMA_CLOCK  # MicroPython stops it after any use of its own
        if not mem32[CONTROL] & RUNNING:
            self.filling, self.sending = self.sending, self.filling
            mem32[CLEAR_FLAGS] = STREAM_FLAGS
            mem32[TARGET] = USART_DATA
            mem32[SOURCE], mem32[COUNT] = addressof(self.sending), self.filled
            mem32[CONTROL] = link.HOST_DMA_CHANNEL << 25 | TO_PERIPHERAL_BYTEWISE | RUNNING
            self.filled = 0


class Usb:
    """The board's own USB, which is also the prompt's."""

    def __init__(self) -> None:
        self.port, self.reader = USB_VCP(), link.Reader()
        self.port.setinterrupt(-1)  # any frame may hold the byte of Ctrl-C

    def read(self, chunk: bytearray) -> int:
        """Ctrl-C still works from a terminal: a frame never comes in so small a piece."""
        if not self.port.any():
            return 0
        count = self.port.readinto(chunk) or 0
        if count <= LONGEST_KEYPRESS:
            keys = bytes(chunk[:count])
            if b"\x03" in keys and not keys.strip(TERMINAL_KEYS):
                raise KeyboardInterrupt
        return count

    def write(self, data: memoryview | bytes) -> None:
        self.port.send(data, timeout=0)
