"""The tables of `kinest filter` and `kinest rls`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinest.arrays import Floats, Ints
from kinest.errors import InputError
from kinest.files.conventions import note
from kinest.files.table import TIME_REMEDY, Column, Table, plain_layouts
from kinest_models.language import Model


@dataclass(frozen=True, eq=False)
class Series:
    signals: Floats
    inputs: Floats
    time_s: Floats | None
    rows: Ints


def _time_column(table: Table, used: set[int], model: Model) -> Column | None:
    """A column that only looks like the time is refused, or noted if the model takes no step."""
    try:
        time = table.find("time_s", required=True)
    except InputError:
        if model.step is not None:
            raise
        time = None
    if time:
        return time
    for index in sorted(set(table.time_like()) - used):
        header = table.headers[index]
        if model.step is not None:
            seconds = f"if it is in seconds, pass --column time_s={header}"
            message = f"it looks like the time, but has no unit or known form; {TIME_REMEDY}"
            raise table.error(f"{message}; {seconds}", column=index)
        note(f"{table.path}: the column {header} looks like time, and is left out; {TIME_REMEDY}")
    return None


def _check_steps(table: Table, time: Column, time_s: Floats, model: Model) -> None:
    steps_s = np.diff(time_s, prepend=-np.inf)
    table.refuse(steps_s < 0, time, "time runs backwards; sort or split the file")
    if model.step is not None and np.mean(steps_s == 0) > 0.5:
        note(
            f"{table.path}: most rows repeat the time of the row before, so the filter takes no "
            "step there; if the stamps are coarser than the samples, save them with more digits"
        )


def read_series(path: Path, model: Model, headers: Mapping[str, str]) -> Series:
    """A model's signals and inputs, under their own names or those in `headers`."""
    inputs = [quantity.name for quantity in model.inputs if quantity is not model.step]
    signals = [signal.name for signal in model.signals]
    for name in headers.keys() - {*signals, *inputs, "time_s"}:
        raise InputError(
            f"{model.name} has no signal or input {name!r}; it has {', '.join(signals + inputs)}"
        )
    names = [headers.get(name, name) for name in ("time_s", *signals, *inputs)]
    # With one signal alone, a file without a header can mean only one thing.
    unnamed = plain_layouts(names[1:], names) if len(names) == 2 else None
    table = Table(path, names, unnamed=unnamed)
    table.note_if_unnamed()

    def column(name: str, required: bool) -> Column:
        if name not in headers:
            return table.need(
                name, remedy=f"add it, or pass --column {name}=HEADER", required=required
            )
        found = table.named(headers[name])
        return Column(found.index, table.factor(found.index, name), required=required)

    columns: dict[str, Column | None] = {n: column(n, False) for n in (*signals, *inputs)}
    if "time_s" in headers:
        time: Column | None = table.as_time(column("time_s", True))
    else:
        time = _time_column(table, {c.index for c in columns.values() if c}, model)
    data = table.read(columns | {"time_s": time})
    if all(np.isnan(data[name]).all() for name in signals):
        raise table.error(f"there is no reading of {' or '.join(signals)} in it")
    time_s = data.get("time_s")
    if time and time_s is not None:
        _check_steps(table, time, time_s, model)

    def stacked(names: Sequence[str]) -> Floats:
        if not names:
            return np.empty((len(table.rows), 0))
        return np.column_stack([data[name] for name in names])

    return Series(stacked(signals), stacked(inputs), time_s, table.rows)


def read_regression(
    path: Path, target: str, ignored: Sequence[str]
) -> tuple[dict[str, Floats], Floats, Ints]:
    """Every column but the target and the ignored, by header; the target; the row numbers."""
    table = Table(path, [target])
    wanted, skipped = table.named(target), {table.named(header).index for header in ignored}
    others = [i for i in range(len(table.headers)) if i not in skipped | {wanted.index}]
    for i in others:
        if not table.headers[i] or table.headers.count(table.headers[i]) > 1:
            raise table.error("it needs a header of its own", table.header_row, i)
    for i in others:
        if table.starts_with_text(i):
            raise table.error("it holds text; leave it out with --ignore", column=i)
    data = table.read({str(i): Column(i) for i in (*others, wanted.index)})
    if np.logical_or.reduce([np.isnan(column) for column in data.values()]).all():
        raise table.error("every row has an empty cell; leave out unused columns with --ignore")
    return {table.headers[i]: data[str(i)] for i in others}, data[str(wanted.index)], table.rows
