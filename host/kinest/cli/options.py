"""Options that several commands take, and the reading of values such as NAME=VALUE."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click

from kinest.errors import InputError

Command = TypeVar("Command", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]

# Told apart by identity: no output may overwrite an input.
INPUT = click.Path(path_type=Path)
OUTPUT = click.Path(path_type=Path)
FOLDER = click.Path(path_type=Path)

URL = "a serial port, a pyserial URL, or emu:// for the emulator"


class _Finite(click.types.FloatParamType):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not math.isfinite(number := super().convert(value, param, ctx)):
            self.fail(f"{value!r} is not a finite number", param, ctx)
        return number


def gathered(name: str, record: type[Any], *parameters: Decorator) -> Decorator:
    """Parameters that reach a command as one argument: a dataclass with a field for each."""

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(function)
        def command(**arguments: object) -> None:
            own = {field.name: arguments.pop(field.name) for field in fields(record)}
            function(**arguments, **{name: record(**own)})

        for parameter in reversed(parameters):
            parameter(command)
        return command

    return decorate


def file_argument(name: str, metavar: str) -> Callable[[Command], Command]:
    """A file to read. As in the usage line, [FILE] is optional and FILE... is one or more."""
    required, count = not metavar.startswith("["), -1 if metavar.endswith("...") else 1
    return click.argument(name, type=INPUT, metavar=metavar, required=required, nargs=count)


def file_option(name: str, metavar: str, text: str) -> Callable[[Command], Command]:
    """A file to read."""
    return click.option(name, type=INPUT, metavar=metavar, help=text)


def output_option(
    metavar: str, text: str = "The file to write.", *, required: bool = True
) -> Callable[[Command], Command]:
    return click.option(
        "-o", "--output", type=OUTPUT, required=required, metavar=metavar, help=text
    )


def folder_option(default: str | None = None) -> Callable[[Command], Command]:
    """It is required if it has no default."""
    given: dict[str, Any] = {"default": default, "show_default": True} if default else {}
    text = "The folder to write into."
    return click.option(
        "-o", "--output", type=FOLDER, metavar="DIR", help=text, required=not default, **given
    )


def value_option(
    name: str, kind: type | click.ParamType[Any], default: float | None, text: str
) -> Callable[[Command], Command]:
    return click.option(name, type=kind, default=default, show_default=True, help=text)


def number_option(name: str, default: float | None, text: str) -> Callable[[Command], Command]:
    """A finite number, or a count if the default is an integer."""
    kind = click.IntRange(min=0) if isinstance(default, int) else _Finite()
    return value_option(name, kind, default, text)


def text_option(
    name: str, metavar: str, text: str, default: str | None = None
) -> Callable[[Command], Command]:
    return click.option(name, metavar=metavar, default=default, show_default=True, help=text)


def choice_option(name: str, choices: Sequence[str], text: str) -> Callable[[Command], Command]:
    """The first of the choices is the default."""
    kind = click.Choice(choices)
    return click.option(name, type=kind, default=choices[0], show_default=True, help=text)


def flag(name: str, text: str) -> Callable[[Command], Command]:
    return click.option(name, is_flag=True, help=text)


def set_option(text: str) -> Callable[[Command], Command]:
    text += " It may be given several times."
    return click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help=text)


def device_option(
    purpose: str = "Compute on a board", *, required: bool = False
) -> Callable[[Command], Command]:
    return click.option("--device", metavar="URL", required=required, help=f"{purpose}: {URL}.")


armrest_option = device_option("The board", required=True)
board_file_option = file_option(
    "--board", "BOARD.toml", "A board file, with your own crystal, pins, baud rate and scales."
)
report_option = click.option(
    "--report", type=OUTPUT, metavar="FILE.html", help="Also write a report with plots."
)
arith_option = choice_option(
    "--arith", ["fixed", "float"], "Compute in integers as a board does, or in float64."
)
seed_option = number_option("--seed", 0, "The random seed.")


def assignments(texts: Sequence[str], option: str) -> dict[str, str]:
    """From NAME=VALUE."""
    pairs: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value) or name in pairs:
            raise InputError(f"{option} {text}: give each name once, as NAME=VALUE")
        pairs[name] = value
    return pairs


def numbers(text: str, option: str, count: int) -> list[float]:
    """From A,B,C."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if len(values) != count or not all(map(math.isfinite, values)):
        wanted = "a number" if count == 1 else f"{count} numbers between commas"
        raise InputError(f"{option}: {text!r} should be {wanted}, with decimal points")
    return values


def number(text: str, option: str) -> float:
    return numbers(text, option, 1)[0]


def pair(text: str, option: str) -> tuple[float, float]:
    first, second = numbers(text, option, 2)
    return first, second


def numbered(texts: Sequence[str], option: str) -> dict[str, float]:
    """From NAME=NUMBER."""
    pairs = assignments(texts, option)
    return {name: number(value, f"{option} {name}") for name, value in pairs.items()}


def interval(text: str, option: str) -> tuple[float, float]:
    """From START:END."""
    first, colon, second = text.partition(":")
    if colon:
        start, end = number(first, option), number(second, option)
        if start < end:
            return start, end
    raise InputError(f"{option}: {text!r} should be START:END, with the start first")
