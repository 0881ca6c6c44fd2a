"""Network files, reported counts and populations."""

import tomllib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from kinest.arrays import Floats, Ints
from kinest.errors import InputError
from kinest.files.cells import CellError
from kinest.files.dates import Stamps, stamp_of
from kinest.files.documents import load
from kinest.files.output import write_table
from kinest.files.table import Column, Table
from kinest.instruments.network import Network, italy
from kinest.instruments.network.description import name_key
from kinest.instruments.network.discernibility import Discernibility
from kinest.instruments.network.estimation import Rates
from kinest.instruments.network.simulation import Course

MOST_DAYS, MOST_COUNTS = 20_000, 20_000_000
# Our own headers, then those of Italy's Dipartimento della Protezione Civile.
HEADERS = {
    "date": "data",
    "region": "denominazione_regione",
    "infected": "totale_positivi",
    "cases": "totale_casi",
    "population": "totale_generale",
}
WHOLE = "a count should be a whole number, with no thousands separator"
PROVINCES = ("bolzano", "trento", "pabolzano", "patrento")


def read_network(source: str | Path) -> Network:
    """Read a network of populations or other systems, for `kinest.instruments.network`.

    Parameters
    ----------
    source
        A network file in TOML, or "italy" for the built-in one of Italy's regions.

    Returns
    -------
    Network
        Its nodes, the flows between them, and any interventions. Rates are per day.

    Raises
    ------
    InputError
        The file cannot be read or is of a newer format, or a key is unknown, missing or out of
        range. The message names the key.

    Examples
    --------
    >>> import kinest
    >>> network = kinest.read_network("italy")
    >>> "Lombardia" in [node.name for node in network.node]
    True
    """
    if str(source) == "italy":
        return italy()
    return load(Path(source), Network, tomllib.loads, "a network in TOML")


def _region(name: str) -> str:
    return "Trentino-Alto Adige" if name_key(name) in PROVINCES else name


def _read(path: Path, names: tuple[str, ...]) -> tuple[Table, dict[str, Column], dict[str, Floats]]:
    table, columns = Table(path, [*HEADERS, *HEADERS.values()]), {}
    for name in names:
        is_label = name in ("date", "region")
        italian = table.find(HEADERS[name], text=is_label, required=is_label)
        columns[name] = italian or table.need(name, text=is_label, required=is_label)
    return table, columns, table.read(columns)


@dataclass(frozen=True, eq=False)
class Counts:
    """A row for each region, and a column for each date."""

    regions: list[str]
    dates: list[str]
    infected: Floats
    cases: Floats


def _days(table: Table, column: Column, cells: list[str]) -> Ints:
    """Each row's date as an ordinal."""
    dates = {cell: stamp.date if (stamp := stamp_of(cell)) else "" for cell in set(cells)}
    written = np.array([dates[cell] for cell in cells], dtype=object)
    table.refuse(written == "", column, "write the date as 2020-02-24")
    stamps = Stamps()
    stamps.add(written.tolist())
    try:
        return stamps.days()
    except CellError as error:
        raise table.error(str(error), int(table.rows[error.index]), column.index) from None


def _spelt_as_first(names: Sequence[str]) -> list[str]:
    """Names that differ only in case or punctuation, all as the first of them is written."""
    first: dict[str, str] = {}
    usual = {name: first.setdefault(name_key(name), name) for name in dict.fromkeys(names)}
    return [usual[name] for name in names]


def read_counts(path: Path) -> Counts:
    table, columns, data = _read(path, ("date", "region", "infected", "cases"))
    days = _days(table, columns["date"], data["date"].tolist())
    for name in ("infected", "cases"):
        table.refuse(data[name] < 0, columns[name], "a count cannot be negative")
        table.refuse(data[name] % 1 > 0, columns[name], WHOLE)

    # A part is a region, or a province that reports by itself.
    parts, part = np.unique(_spelt_as_first(data["region"].tolist()), return_inverse=True)
    first, span = int(days.min()), int(np.ptp(days)) + 1
    if span > MOST_DAYS or span * len(parts) > MOST_COUNTS:
        raise table.error(
            f"the limits are {MOST_DAYS:,} days and {MOST_COUNTS:,} counts; check the dates"
        )
    repeated = np.ones(len(days), dtype=bool)
    repeated[np.unique(part * span + days, return_index=True)[1]] = False
    table.refuse(repeated, columns["date"], "this region has two rows for one day; keep one")

    regions, region = np.unique([_region(name) for name in parts.tolist()], return_inverse=True)

    def by_region(counts: Floats) -> Floats:
        grid = np.full((len(parts), span), np.nan)
        grid[part, days - first] = counts
        totals = np.zeros((len(regions), span))
        np.add.at(totals, region, grid)
        return totals

    dates = [date.fromordinal(first + i).isoformat() for i in range(span)]
    return Counts(regions.tolist(), dates, by_region(data["infected"]), by_region(data["cases"]))


def read_populations(path: Path, regions: Sequence[str]) -> dict[str, float]:
    """Of each of these regions. A region's rows, such as its age groups, are added up."""
    table, columns, data = _read(path, ("region", "population"))
    table.refuse(~(data["population"] >= 0), columns["population"], "give a number of people")
    table.refuse(data["population"] % 1 > 0, columns["population"], WHOLE)
    totals: dict[str, float] = defaultdict(float)
    for name, people in zip(data["region"].tolist(), data["population"].tolist(), strict=True):
        totals[name_key(_region(name))] += people
    for region in regions:
        if name_key(region) not in totals:
            raise InputError(f"{path}: it has no row for {region}; add one")
    return {region: totals[name_key(region)] for region in regions}


def rate_columns(rates: Sequence[Rates]) -> dict[str, Floats]:
    """Each has a row for each region, and a column for each date."""
    names = ("beta", "beta_sigma", "gamma", "gamma_sigma", "reproduction", "forecast")
    return {name: np.array([getattr(found, name) for found in rates]) for name in names}


def write_rates(path: Path, counts: Counts, columns: Mapping[str, Floats]) -> None:
    """A row for each region and date."""
    dates, regions = np.meshgrid(np.array(counts.dates, object), np.array(counts.regions, object))
    table = {"date": dates, "region": regions, "infected": counts.infected, **columns}
    write_table(path, {name: np.ravel(column) for name, column in table.items()}, 7)


def write_indiscernible(path: Path, found: Discernibility) -> None:
    """A row for each state, and a column for each vector of the basis."""
    nodes, states = np.array(found.labels, dtype=object).T
    basis = {f"v{i}": vector for i, vector in enumerate(found.indiscernible, start=1)}
    write_table(path, {"node": nodes, "state": states, **basis}, 16)


def _numbered(names: Iterable[str]) -> dict[str, int]:
    return {name: i for i, name in enumerate(dict.fromkeys(names))}


def write_course(path: Path, course: Course) -> None:
    """A row for each day and node, and a column for each name of a state."""
    nodes = _numbered(node for node, _ in course.labels)
    states = _numbered(state for _, state in course.labels)
    grid = np.full((len(states), len(course.day), len(nodes)), np.nan)
    for i, (node, state) in enumerate(course.labels):
        grid[states[state], :, nodes[node]] = course.states[:, i]
    columns = {
        "day": np.repeat(course.day, len(nodes)),
        "node": np.tile(np.array([*nodes], object), len(course.day)),
    }
    named = {
        f"{state}_state" if state in columns else state: grid[i].ravel()
        for state, i in states.items()
    }
    write_table(path, columns | named, 12)
