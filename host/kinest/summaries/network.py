"""The epidemic network's results."""

from kinest.instruments.network.discernibility import Discernibility
from kinest.instruments.network.simulation import Course
from kinest.summaries import Summary
from kinest.tasks.network import Demo, RegionalRates, at_end, state_names

MOST_LISTED = 20
ROUNDING_PEOPLE = 1e-3  # a count that is no further below zero is the integrator's error


def simulated(course: Course, days: float) -> Summary:
    last = {state: at_end(course, state) for state in state_names(course)}
    shown = "infected" if "infected" in last else next(iter(last))
    largest = sorted(last[shown].items(), key=lambda item: -item[1])[:MOST_LISTED]
    lines = [f"Simulated. On day {days:g}, {shown}: {sum(last[shown].values()):.1f} in all."]
    lines += [f"  {node:24} {value:14.2f}" for node, value in largest]
    spent = [node for node, left in last.get("susceptible", {}).items() if left < -ROUNDING_PEOPLE]
    warnings = []
    if spent:
        warnings.append(
            f"{spent[0]} has run out of susceptible people; the linear model no longer holds"
        )
    facts = {"simulated": True, "day": days, "infected": last.get("infected", {}), "states": last}
    return Summary(facts, lines, warnings)


def discerned(found: Discernibility) -> Summary:
    hidden, size = len(found.indiscernible), len(found.labels)
    facts = {
        "discernible": found.from_start,
        "indiscernible_dimension": hidden,
        "states": size,
        "faint": found.faint,
    }
    lines = [
        f"From the start, the disconnection {'can' if found.from_start else 'cannot'} be seen.",
        f"The states from which it cannot span {hidden} of {size} dimensions.",
    ]
    warnings = []
    if found.linearised:
        warnings.append(
            "the nodes are linearised at their start; for the thesis's model, add --linear"
        )
    if found.faint:
        warnings.append(f"{found.faint} more dimensions show it too faintly to measure")
    return Summary(facts, lines, warnings)


def estimated(found: RegionalRates) -> Summary:
    revisions = sum(rates.revisions for rates in found.rates.values())
    days = len(found.counts.dates)
    lines = [f"{len(found.rates)} regions, {days} days, {revisions} downward revisions."]
    for way, error in found.errors.items():
        lines.append(
            f"  a week ahead by {way.replace('_', ' ')}: "
            f"mean error {error['mae']:.1f}, RMS {error['rmse']:.1f}"
        )
    last = {
        region: {name: column[row, -1] for name, column in found.columns.items()}
        for row, region in enumerate(found.rates)
    }
    return Summary({"errors": found.errors, "revisions": revisions, "last": last}, lines)


def demo(found: Demo) -> Summary:
    lines = ["Simulated. Infected on day 30:"]
    for title, group in found.groups.items():
        lines += [f"  {title}; {name}: {case.infected_at_end:.0f}" for name, case in group.items()]
    return Summary({"infected": at_end(found.table, "infected")}, lines)
