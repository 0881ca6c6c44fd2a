"""Results in words and as JSON: what each command prints, as functions that print nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Summary:
    """`facts` are for JSON and `lines` for people; the warnings are for both."""

    facts: Mapping[str, object]
    lines: Sequence[str]
    warnings: Sequence[str] = ()
    failed: bool = False  # a check did not pass, so its command exits with 1


def fields_of(result: object, *names: str) -> dict[str, object]:
    """Those of a result's fields that go into the facts under their own names."""
    return {name: getattr(result, name) for name in names}


def fields_except(result: object, *names: str) -> dict[str, object]:
    return {name: value for name, value in vars(result).items() if name not in names}


def simulated(what: str, output: Path) -> Summary:
    line = f"Wrote {what} to {output}; all simulated."
    return Summary({"simulated": True, "output": str(output)}, [line])
