"""The virtual bench, from an `emu://` URL."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from kinest.emulator.bench import Bench
from kinest.emulator.flash import SLOT_BYTES
from kinest.emulator.parts import Parts
from kinest.errors import InputError
from kinest.files.board import read_board
from kinest.files.output import write_bytes
from kinest.files.text import reading
from kinest.posture.faults import Fault
from kinest_models.language import Model

# What each option takes: one of some words, or a name.
OPTIONS: dict[str, tuple[str, ...] | str] = {
    "implants": ("1", "2", "3", "4"),
    "timed": ("0", "1"),
    "usb": ("0", "1"),
    "flash": "FILE",
    "board": "FILE",
    "program": "DIR",
    "firmware": "FILE",
    "broken": "WHAT",
    "fault": "FAULT",
}
REPEATABLE = ("broken", "fault")
LARGEST_FILE_BYTES = 4 << 20


def _usage(name: str) -> str:
    takes = OPTIONS[name]
    return f"{name}={takes if isinstance(takes, str) else '|'.join(takes)}"


def _options(url: str) -> dict[str, list[str]]:
    query = urlsplit(url).query.replace("+", "%2B")  # a plus is a sign here, not a space
    given = parse_qs(query, keep_blank_values=True)
    for name, values in given.items():
        takes = OPTIONS.get(name, ())
        known = all(values) if isinstance(takes, str) else set(values) <= set(takes)
        if not known or (len(values) > 1 and name not in REPEATABLE):
            usage = ", ".join(map(_usage, OPTIONS))
            raise InputError(f"{url}: {name} is wrong or repeated; the bench takes {usage}")
    return given


def _content(path: Path) -> bytes:
    with reading(path, LARGEST_FILE_BYTES):
        return path.read_bytes()


@contextmanager
def open_bench(url: str, image: str, model: Model | None, *, timed: bool) -> Iterator[Bench]:
    """It is quick unless `timed`, or the URL, says otherwise. Its flash is saved at the end."""
    options = _options(url)
    one = {name: values[0] for name, values in options.items()}
    paths = {name: Path(one[name]) for name in ("flash", "program", "firmware") if name in one}
    kept, program, firmware = paths.get("flash"), paths.get("program"), paths.get("firmware")
    content = _content(kept) if kept and kept.exists() else None
    if content is not None and len(content) != 2 * SLOT_BYTES:
        raise InputError(f"{kept}: not a bench's flash; name a new file")
    if program and not (program / "main.py").is_file():
        raise InputError(f"{program}: it has no main.py; make it with `kinest generate armrest`")
    board = read_board(one.get("board"))
    bench = Bench(
        image,
        model=model,
        implants=int(one.get("implants", 1)),
        flash=content,
        board=board,
        parts=Parts.of(board, *options.get("broken", ())),
        faults=[Fault.parse(text) for text in options.get("fault", ())],
        program=program,
        firmware=_content(firmware) if firmware else None,
        quick=not int(one.get("timed", timed)),
        usb=one.get("usb") == "1",
    )
    yield bench
    if kept and bytes(bench.slots) != content:
        write_bytes(kept, bytes(bench.slots))
