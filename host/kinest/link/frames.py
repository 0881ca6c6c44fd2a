"""Messages to and from bytes; see kinest_models.messages."""

import zlib
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from cobs import cobs
from numpy.typing import ArrayLike, NDArray

from kinest.arrays import Floats
from kinest.boards.layouts import BODIES, HEAD
from kinest_cext import lib, pointer
from kinest_models.messages import CONSTANTS, MESSAGES

NAMES = {message.number: name for name, message in MESSAGES.items()}
LONGEST = 2 * CONSTANTS["MOST_BODY"]
CRC_BYTES = 4

# One record of BODIES[name], whose fields are read by name: body["faults"].
Body: TypeAlias = np.void


@dataclass(frozen=True)
class Frame:
    name: str
    status: int
    tag: int
    body: Body


def to_numbers(values: ArrayLike) -> NDArray[np.int64]:
    numbers = np.array(values, dtype=float, ndmin=1)
    lib.kin_to_fixed(numbers.size, pointer(numbers))
    return numbers.view(np.int64)


def from_numbers(numbers: NDArray[np.int64]) -> Floats:
    values = np.array(numbers, ndmin=1).view(np.float64)
    lib.kin_from_fixed(values.size, pointer(values))
    return values


def _crc(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(CRC_BYTES, "little")


def wrap(plain: bytes) -> bytes:
    return b"\0" + bytes(cobs.encode(plain + _crc(plain))) + b"\0"


def encode(name: str, tag: int, **fields: ArrayLike) -> bytes:
    message, body = MESSAGES[name], np.zeros((), BODIES[name])
    size = body.nbytes
    for key, value in fields.items():
        if message.open_ended and key == message.fields[-1][0]:  # it may be cut short
            count = np.size(value)
            body[key][:count] = value
            size -= body[key][count:].nbytes
        else:
            body[key] = value
    return wrap(np.array((message.number, 0, tag), HEAD).tobytes() + body.tobytes()[:size])


def _body(name: str, content: bytes) -> Body | None:
    """None if it is too short. What a later release has added at the end is left out."""
    layout = BODIES[name]
    if len(content) < layout.itemsize and not MESSAGES[name].open_ended:
        return None
    body: Body = np.ndarray(1, layout, content.ljust(layout.itemsize, b"\0"))[0]
    return body


def _decode(stuffed: bytes) -> Frame | None:
    try:
        plain = cobs.decode(stuffed)
    except cobs.DecodeError:
        return None
    content, crc = plain[:-CRC_BYTES], plain[-CRC_BYTES:]
    if len(content) < HEAD.itemsize or _crc(content) != crc:
        return None
    number, status, tag = np.frombuffer(content, HEAD, 1)[0].tolist()
    if number not in NAMES:
        return None
    body = _body(NAMES[number], content[HEAD.itemsize :])
    return None if body is None else Frame(NAMES[number], status, tag, body)


class Parser:
    """Finds the sound frames in a stream that arrives in arbitrary pieces."""

    def __init__(self) -> None:
        self._rest = b""
        self.damaged = 0

    def feed(self, data: bytes) -> list[Frame]:
        *pieces, rest = (self._rest + data).split(b"\0")
        self._rest = rest[-LONGEST:]
        frames = [_decode(piece) for piece in pieces if piece]
        self.damaged += frames.count(None)
        return [frame for frame in frames if frame is not None]
