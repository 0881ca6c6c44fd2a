"""An epidemic's rates in every region, and the network's demo."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from kinest.arrays import Floats
from kinest.errors import about
from kinest.files.network import Counts, rate_columns, write_course, write_rates
from kinest.files.output import make_folder
from kinest.filters.health import Arith
from kinest.instruments.network import Network, discern, simulate
from kinest.instruments.network.estimation import Rates, estimate, forecast_errors
from kinest.instruments.network.regions import scenarios
from kinest.instruments.network.simulation import Course

SCENARIO_DAYS = 30
# The thesis's Table 3.3.
TABLE_GROUP, TABLE_SCENARIO, TABLE_DAYS = "1,000 each in Lombardia and Calabria", "free travel", 10


def at_end(course: Course, state: str) -> dict[str, float]:
    """One state's last value, by node."""
    return {node: float(values[-1]) for node, values in course.of(state).items()}


def state_names(course: Course) -> list[str]:
    return list(dict.fromkeys(state for _, state in course.labels))


@dataclass(frozen=True, eq=False)
class RegionalRates:
    """Each of `columns` has a row for each region. `errors` are by way of forecasting."""

    counts: Counts
    rates: dict[str, Rates]
    columns: dict[str, Floats]
    errors: dict[str, dict[str, float]]

    def write(self, path: Path) -> None:
        write_rates(path, self.counts, self.columns)


def estimate_regions(
    counts: Counts,
    populations: Mapping[str, float],
    arith: Arith = "fixed",
    source: Path | None = None,
) -> RegionalRates:
    """A region with no population is taken as endless. Errors name `source` and the region."""
    rates = {}
    for region, infected, cases in zip(counts.regions, counts.infected, counts.cases, strict=True):
        with about(source, Path(region)):
            rates[region] = estimate(infected, cases, populations.get(region, math.inf), arith)
    columns = rate_columns(list(rates.values()))
    errors = forecast_errors(counts.infected, columns["forecast"])
    return RegionalRates(counts, rates, columns, errors)


@dataclass(frozen=True, eq=False)
class Scenario:
    course: Course
    discernible: bool | None  # None if it has no intervention

    @property
    def infected_at_end(self) -> float:
        return sum(at_end(self.course, "infected").values())


@dataclass(frozen=True, eq=False)
class Demo:
    """Groups of scenarios to compare, and the course of the thesis's Table 3.3."""

    groups: dict[str, dict[str, Scenario]]
    table: Course

    def write(self, folder: Path) -> None:
        make_folder(folder)
        write_course(folder / "course.csv", self.table)


def _scenario(network: Network) -> Scenario:
    discernible = discern(network).from_start if network.intervention else None
    return Scenario(simulate(network, SCENARIO_DAYS), discernible)


def demo(seed: int = 0) -> Demo:
    """Repeats the thesis's scenarios on Italy's regions."""
    networks = scenarios(seed)
    groups = {
        title: {name: _scenario(network) for name, network in group.items()}
        for title, group in networks.items()
    }
    return Demo(groups, simulate(networks[TABLE_GROUP][TABLE_SCENARIO], TABLE_DAYS))
