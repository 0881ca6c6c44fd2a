"""Commands and frames over a serial port that may lose, damage or stop carrying bytes."""

import secrets
import socket
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import cycle
from typing import TYPE_CHECKING, Any

import serial
from numpy.typing import ArrayLike

from kinest.boards.board import BAUDS
from kinest.errors import InputError
from kinest.link.frames import Body, Frame, Parser, encode
from kinest_models.messages import ENUMS, PROTOCOL

if TYPE_CHECKING:
    from kinest.emulator.bench import Bench

# A board that resets when its port opens needs a few seconds; a noisy line needs many tries.
PATIENCE_S, RETRY_S, SILENCE_S = 10.0, 0.05, 2.0
BACKLOG_BITS = 22_000  # the longest command and reply, which take longer than that on a slow line
RESET_STEP = 1 << 31  # a count that seems to rise by this much has in truth started again
REPLIES = ("info", "done", "pose", "numbers", "timing", "echo")
REFUSALS = {
    "unknown": "the board does not know this command; flash it again",
    "malformed": "the board found the command malformed",
    "not_ready": "the board was reset, or left waiting too long, in the middle; try again",
    "bad_image": "the board refused the calibration; if it was reset in the middle, try again",
    "flash": "the board could not write its flash; its earlier calibration is unchanged",
}
NO_ANSWER = "no answer; check the port, the wiring and that it is flashed"
DEAF = "the board sends frames but gives no answer; check the wire to its host_rx pin"
GARBLED = (
    "no answer, and what comes is garbled at every baud rate; check crystal_hz in the board file"
)
TOO_FAST = "a board at 1,000,000 baud, which a CP2102 cannot make, needs flashing again"


class LinkError(InputError):
    """The board is absent, gone or unwilling."""


class NoImplant(LinkError):
    """The board answers, but sends no frames."""


class UnknownCommand(LinkError):
    """The board's firmware is older than the command."""


def name_in(group: str, value: int) -> str:
    return next((name for name, number in ENUMS[group].items() if number == value), str(value))


def counted(earlier: int, later: int) -> int:
    """How far one of a board's 32-bit counters has gone on, though it may have wrapped."""
    return (int(later) - int(earlier)) % (1 << 32)


def fault_names(faults: int) -> list[str]:
    return [name for name, bit in ENUMS["FAULT"].items() if faults & bit]


def is_emulated(url: str) -> bool:
    return url.startswith("emu://")


@contextmanager
def port_errors(url: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise LinkError(f"{url}: {error}; check the cable, and see `kinest board ports`") from None


def open_port(url: str, baud: int = BAUDS[0], **options: Any) -> serial.Serial:
    options = {"timeout": 0.002, "write_timeout": 2, **options}
    with port_errors(url):
        port = serial.serial_for_url(url, baud, **options)
    # pyserial lets a socket hold back small writes, which costs 40 ms for each.
    if url.startswith("socket://") and (raw := getattr(port, "_socket", None)):
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return port


class Link:
    """A session with one board, on anything that reads and writes as a pyserial port does."""

    def __init__(self, port: Any, url: str = "the board") -> None:
        self.port, self.url, self.parser = port, url, Parser()
        self.clock = getattr(port, "clock", time.monotonic)  # a simulated port has its own time
        self._tag = secrets.randbelow(1 << 16)
        self._frames: deque[Frame] = deque(maxlen=10_000)
        self._sequence: int | None = None
        self.lost_frames = self.resets = self.repeats = 0
        self.bytes_heard = self.sound_frames = 0
        self.info = self._greet()
        if self.info["protocol"] != PROTOCOL:
            raise LinkError(
                f"{url}: it speaks protocol {self.info['protocol']}, and this kinest {PROTOCOL}; "
                "upgrade kinest, or flash the board again"
            )

    @property
    def bench(self) -> "Bench | None":
        """The virtual bench, if that is what the port is."""
        return self.port if is_emulated(self.url) else None

    def expect(self, board: str, model_hash: int | None = None) -> None:
        if (actual := name_in("BOARD", self.info["board"])) != board:
            raise LinkError(f"{self.url}: it runs the {actual} image; `kinest flash {board}` first")
        if model_hash is not None and self.info["model_hash"] != model_hash:
            raise LinkError(
                f"{self.url}: it was built from another model or release; flash it again"
            )

    def _poll(self) -> list[Frame]:
        """Queues unasked frames, and returns the replies."""
        with port_errors(self.url):
            data = self.port.read(4096)
        frames = self.parser.feed(data)
        self.bytes_heard += len(data)
        self.sound_frames += len(frames)
        self._frames += (frame for frame in frames if frame.name == "frame")
        return [frame for frame in frames if frame.name in REPLIES]

    def _ask(self, wire: bytes) -> Frame | None:
        """Sends a command once, and waits a moment for its reply."""
        sent = self.clock()
        with port_errors(self.url):
            self.port.write(wire)
        backlog_s = BACKLOG_BITS / getattr(self.port, "baudrate", BAUDS[0])
        while self.clock() - sent < max(RETRY_S, backlog_s):
            for reply in self._poll():
                if reply.tag == self._tag:
                    return reply
        self.repeats += 1
        return None

    def _new_command(self, name: str, **fields: ArrayLike) -> bytes:
        self._tag = (self._tag + 1) % (1 << 16)
        return encode(name, self._tag, **fields)

    def _greet(self) -> Body:
        """The board's info. It tries each baud rate in turn, until a sound frame comes."""
        wire, start = self._new_command("hello"), self.clock()
        rates = cycle(BAUDS[1:] + BAUDS[:1])  # the port was opened at the first
        while self.clock() - start < PATIENCE_S:
            if reply := self._ask(wire) or self._ask(wire):
                return reply.body
            if not self.sound_frames:
                with suppress(OSError, ValueError):  # an adapter may refuse a rate
                    self.port.baudrate = next(rates)
        if self.sound_frames:
            raise LinkError(f"{self.url}: {DEAF}")
        raise LinkError(f"{self.url}: {GARBLED if self.bytes_heard else NO_ANSWER}; {TOO_FAST}")

    def command(self, name: str, **fields: ArrayLike) -> Body:
        """The reply's body. A retry keeps its tag, so the board acts only once."""
        wire, start = self._new_command(name, **fields), self.clock()
        while self.clock() - start < PATIENCE_S:
            reply = self._ask(wire)
            if reply is not None and reply.status:
                status = name_in("STATUS", reply.status)
                kind = UnknownCommand if status == "unknown" else LinkError
                raise kind(f"{self.url}: {REFUSALS.get(status, 'the board refused')}")
            if reply is not None:
                return reply.body
        raise LinkError(f"{self.url}: {NO_ANSWER}")

    def wait(self, seconds: float) -> None:
        """Frames that come meanwhile are kept."""
        start = self.clock()
        while self.clock() - start < seconds:
            self._poll()

    def discard_frames(self) -> None:
        """Forgets all that the board sensed before now."""
        self.command("stream", on=1)
        self._frames.clear()
        self._sequence = None

    def _count_losses(self, sequence: int) -> None:
        if self._sequence is not None:
            skipped = counted(self._sequence + 1, sequence)
            if skipped >= RESET_STEP:
                self.resets += 1
            else:
                self.lost_frames += skipped
        self._sequence = sequence

    def next_frame(self) -> Body:
        """The oldest `frame` that has not been taken. Raises NoImplant if none comes."""
        start = self.clock()
        while not self._frames:
            self._poll()
            if self.clock() - start > SILENCE_S and not self._frames:
                faults = ", ".join(fault_names(self.command("hello")["faults"])) or "none"
                raise NoImplant(f"{self.url}: no implant answers; the board's faults: {faults}")
        body = self._frames.popleft().body
        self._count_losses(int(body["sequence"]))
        return body
