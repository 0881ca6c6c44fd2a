"""What every command shares: --json, progress, and one message for bad input."""

from __future__ import annotations

import functools
import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from kinest.cli.options import INPUT, OUTPUT
from kinest.errors import InputError, about
from kinest.files.conventions import DATE_ORDERS, reading_as
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.arrays import Progress
    from kinest.report.page import Section

BAR_STEPS = 1000


class Group(click.Group):
    """Lists its commands in their own order and with whole sentences, under `headings` if given."""

    def __init__(
        self, *, headings: Mapping[str, Sequence[click.Command]] | None = None, **settings: Any
    ) -> None:
        super().__init__(**settings)
        self.headings = headings or {}
        for commands in self.headings.values():
            for command in commands:
                self.add_command(command)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        headings = self.headings or {"Commands": list(self.commands.values())}
        for heading, commands in headings.items():
            rows = [(f"{c.name:{width}}", c.get_short_help_str(sys.maxsize)) for c in commands]
            with formatter.section(heading):
                formatter.write_dl(rows)


class _BadInput(click.ClickException):
    exit_code = 2


class _ReadingOption(click.Option):
    """Every command takes it, and those that read files list it."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        reads_files = any(parameter.type is INPUT for parameter in ctx.command.params)
        return super().get_help_record(ctx) if reads_files else None


def _given_paths(kind: click.Path) -> Iterator[Path]:
    context = click.get_current_context()
    for parameter in context.command.params:
        value = context.params.get(parameter.name or "")
        if parameter.type is kind and value:
            yield from value if isinstance(value, tuple) else [value]


def _check_outputs() -> None:
    from kinest.files.output import check_writable

    taken = [path.resolve() for path in _given_paths(INPUT)]
    for path in _given_paths(OUTPUT):
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path}: this would overwrite another file of the command; rename it")
        taken.append(path.resolve())


def _print(summary: Summary, warnings: Sequence[str], *, as_json: bool) -> None:
    if as_json:
        text = json.dumps({**summary.facts, "warnings": warnings})
        # JSON has no NaN or infinity, so those become null.
        click.echo(json.dumps(json.loads(text, parse_constant=lambda _: None)))
        return
    for line in summary.lines:
        click.echo(line)
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)


def outcome(function: Callable[..., Summary]) -> Callable[..., None]:
    """Adds --json, --encoding and --dates to a command, and prints the summary that it returns."""

    @click.option(
        "--encoding",
        cls=_ReadingOption,
        metavar="NAME",
        help="The code page of files that are not Unicode, such as shift_jis.",
    )
    @click.option(
        "--dates",
        cls=_ReadingOption,
        type=click.Choice(DATE_ORDERS),
        help="How to read 01/02/2024, where the file does not settle it.",
    )
    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
    @functools.wraps(function)
    def command(as_json: bool, encoding: str | None, dates: str | None, **own: object) -> None:
        try:
            _check_outputs()
            with reading_as(encoding, dates) as notes:
                summary = function(**own)
        except InputError as error:
            raise _BadInput(" ".join(str(error).splitlines())) from None
        _print(summary, [*notes, *summary.warnings], as_json=as_json)
        if summary.failed:
            raise click.exceptions.Exit(1)

    return command


@contextmanager
def progress_bar(label: str, *paths: Path | None) -> Iterator[Progress]:
    """A bar on standard error, if that is a terminal. Errors inside the block name the paths."""
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    bar = tqdm(total=BAR_STEPS, desc=label, disable=None, leave=False, bar_format=layout)

    def advance(fraction: float) -> None:
        bar.update(int(BAR_STEPS * fraction) - bar.n)

    with about(*paths), bar:
        yield advance


def write_report(path: Path, title: str, sections: Sequence[Section], notice: str = "") -> None:
    from kinest.report.page import write_page

    write_page(path, title, sections, notice)


def with_demo_report(
    summary: Summary, folder: Path, title: str, sections: Sequence[Section]
) -> Summary:
    """Writes an instrument's demo report, and adds where it is to the summary."""
    from kinest.report.page import SIMULATED

    report = folder / "report.html"
    write_report(report, title, sections, SIMULATED)
    facts = {"simulated": True, "report": str(report), **summary.facts}
    return Summary(facts, [*summary.lines, f"Open {report} to see it."])
