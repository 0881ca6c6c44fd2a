"""The link's messages and the sensing burst's timing, for the boards and the host alike.

A frame is COBS(header, body, CRC-32) between zero bytes, little-endian. Fields are laid out so that
none needs padding. Numbers and fields may be added, but never changed.
"""

from dataclasses import dataclass

PROTOCOL = 1
COILS, IMPLANTS = 8, 4
CHANNELS = COILS + 2
MOST_NUMBERS = 128
LOAD_BYTES = 128

CONSTANTS = {
    "PROTOCOL": PROTOCOL,
    "BAUD": 1_000_000,  # between armrest and implants; a board file gives the host's
    "COILS": COILS,
    "CHANNELS": CHANNELS,
    "IMPLANTS": IMPLANTS,
    "MOST_BODY": 8 + 8 * MOST_NUMBERS,
    "IMAGE_BYTES": 96 * 1024,
    # A raw reading counts 2^-11 V or 2^-10 g; two values stand for none.
    "VOLT_BITS": 11,
    "GRAVITY_BITS": 10,
    "MISSING": -32768,
    "CLIPPED": -32767,
    # Microseconds from the end of the sync frame to the first slot, and within each coil's slot.
    "FRAME_US": 10_000,
    "FIRST_SLOT_US": 100,
    "SLOT_US": 200,
    "RELEASE_US": 20,
    "CLOSE_US": 40,
    "PULSE_US": 60,
    "OPEN_US": 120,
    "SAMPLE_US": 140,
    # Then each implant answers in its own slot.
    "FIRST_ANSWER_US": 1800,
    "ANSWER_US": 450,
}

ENUMS = {
    "BOARD": {"armrest": 1, "filter": 2, "instruments": 3},
    "SOURCE": {"none": 0, "flash": 1, "ram": 2},
    "STATUS": {"ok": 0, "unknown": 1, "malformed": 2, "not_ready": 3, "bad_image": 4, "flash": 5},
    # Bits. clock, duty and timer stop sensing until a reset; watchdog tells of the latest reset;
    # the others are of the latest frame.
    "FAULT": {
        "clock": 1,
        "duty": 2,
        "power_switch": 4,
        "timer": 8,
        "adc": 16,
        "watchdog": 32,
        "implant_clock": 64,
        "late": 128,
    },
}

# C type and NumPy type of each kind of field. A number is a kin_fixed.
KINDS = {
    "u8": ("uint8_t", "u1"),
    "u16": ("uint16_t", "<u2"),
    "i16": ("int16_t", "<i2"),
    "u32": ("uint32_t", "<u4"),
    "number": ("kin_fixed", "<i8"),
}

Field = tuple[str, str, int]  # its name, its kind, and how many of them


@dataclass(frozen=True)
class Message:
    """If it is `open_ended`, the last field may be cut short."""

    number: int
    comment: str
    fields: tuple[Field, ...] = ()
    open_ended: bool = False


def _one(kind: str, *names: str) -> tuple[Field, ...]:
    return tuple((name, kind, 1) for name in names)


# A reply repeats its command's tag; a repeated tag gets the same reply, and does nothing again.
HEADER = (*_one("u8", "type", "status"), *_one("u16", "tag"))
_POSE = (
    ("position_m", "number", 3),
    ("quaternion", "number", 4),
    *_one("number", "position_variance", "angle_variance"),
    *_one("u32", "missing", "rejected", "status", "reasons"),
)
_NUMBERS = (*_one("u32", "flags", "count"), ("numbers", "number", MOST_NUMBERS))

MESSAGES = {
    "hello": Message(1, "Asks for info."),
    "info": Message(
        2,
        "Who the board is, and how it is.",
        _one("u32", "protocol", "board", "model_hash", "faults", "source", "image_crc", "frames"),
    ),
    "done": Message(3, "The reply that has only a status."),
    "stream": Message(4, "Turns frames on or off.", _one("u32", "on")),
    "load": Message(
        5,
        "Part of a calibration image, into RAM.",
        (*_one("u32", "offset"), ("bytes", "u8", LOAD_BYTES)),
        open_ended=True,
    ),
    "activate": Message(
        6, "Uses the loaded image, or stores it.", _one("u32", "size", "crc", "store")
    ),
    "resume": Message(7, "Returns to the stored image, and to sensing."),
    "inject": Message(
        8,
        "Tracks given readings in place of sensing; asks for a pose.",
        (
            *_one("u32", "implant", "restart"),
            *_one("number", "dt"),
            ("readings", "number", CHANNELS),
        ),
    ),
    "pose": Message(9, "A track_result.", _POSE),
    "frame": Message(
        10,
        "One implant's frame, unasked. `sequence` counts these messages, sent or not.",
        (*_POSE, *_one("u32", "sequence", "time_us", "implant"), ("raw", "i16", CHANNELS)),
    ),
    "sync": Message(11, "Armrest to implants: a burst starts now.", _one("u32", "frame")),
    "answer": Message(
        12,
        "Implant to armrest.",
        (*_one("u8", "frame", "address"), *_one("u16", "faults"), ("raw", "i16", CHANNELS)),
    ),
    "start": Message(13, "Settings, then optionally states and variances.", _NUMBERS, True),
    "step": Message(14, "Inputs, then signals; asks for states, then variances.", _NUMBERS, True),
    "regress": Message(
        15, "Leak, target, regressors; asks for coefficients. Flag 1 clears.", _NUMBERS, True
    ),
    "numbers": Message(16, "Health flags and numbers.", _NUMBERS, True),
    "setup": Message(17, "More of a chain's setup. Flag 1 marks the first part.", _NUMBERS, True),
    "begin": Message(18, "Starts the chain whose index is in the flags.", _NUMBERS, True),
    "feed": Message(19, "More inputs; asks for the outputs of each whole row.", _NUMBERS, True),
    "probe": Message(
        20,
        "Asks for timing. A restart then clears it, and leaves the pulses out of so many bursts.",
        _one("u32", "restart", "quiet_frames"),
    ),
    "timing": Message(
        21,
        "The board's clock; then the worst times, and each implant's faults, since a restart.",
        (
            *_one("u32", "now_us", "worst_frame_us", "worst_latency_us"),
            *_one("u32", "close_us", "pulse_us", "open_us", "closed_us"),
            ("implant_faults", "u8", IMPLANTS),
        ),
    ),
    "echo": Message(22, "It comes back as it is.", (("bytes", "u8", LOAD_BYTES),)),
    "sense": Message(23, "Back to sensing, with the image that is in use."),
    "drift": Message(
        24,
        "Asks for what a tracker has learnt, as numbers; none if it has not started.",
        _one("u32", "implant"),
    ),
}


def _struct(name: str, comment: str, fields: tuple[Field, ...]) -> str:
    lines = []
    for field, kind, count in fields:
        c_type, _ = KINDS[kind]
        declarator = f"{field}[{count}]" if count > 1 else field
        lines.append(f"    {c_type} {declarator};\n")
    return f"/* {comment} */\ntypedef struct {{\n{''.join(lines)}}} link_{name};\n"


def constants() -> dict[str, int]:
    values = dict(CONSTANTS)
    for group, members in ENUMS.items():
        values |= {f"{group}_{name.upper()}": value for name, value in members.items()}
    values |= {f"TYPE_{name.upper()}": message.number for name, message in MESSAGES.items()}
    return values


def c_header() -> str:
    values = constants()
    return "\n".join(
        [
            "#ifndef KINEST_LINK_MESSAGES_H\n#define KINEST_LINK_MESSAGES_H\n",
            '#include "kin_fixed.h"\n',
            "enum {\n" + "".join(f"    LINK_{k} = {v},\n" for k, v in values.items()) + "};\n",
            _struct("header", "It precedes every body.", HEADER),
            *(_struct(name, m.comment, m.fields) for name, m in MESSAGES.items() if m.fields),
            "#endif\n",
        ]
    )
