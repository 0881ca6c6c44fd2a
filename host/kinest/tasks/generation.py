"""Generates a model's code, and checks it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from kinest.errors import InputError
from kinest.files.models import generate, is_ready_made, load_model
from kinest.filters.agreement import simulated_warnings
from kinest.filters.build import model_warnings, steady_state
from kinest_models.language import Model


@dataclass(frozen=True, eq=False)
class Generated:
    """`model` is None for the kernels alone, the tracker and the armrest."""

    files: list[Path]
    model: Model | None = None
    warnings: list[str] = field(default_factory=list)


def generate_checked(
    source: str,
    folder: Path,
    target: str = "c",
    *,
    steady: Mapping[str, float] | None = None,
    check: bool = True,
    arch: str = "x64",
    micropython: Path | None = None,
    board: Path | None = None,
) -> Generated:
    """What `kinest generate` does: `kinest.generate`, with what there is to warn of.

    `steady` asks for constant gains, at those settings. `check` compares fixed point with float64
    on a simulated run.
    """

    def write(model: Model | str) -> list[Path]:
        return generate(model, folder, target, arch=arch, micropython=micropython, board=board)

    if is_ready_made(source, target):
        if steady is not None:
            raise InputError(f"--steady needs a linear model, and {source} is none")
        return Generated(write(source))
    model = load_model(source)
    if steady is not None:
        model = steady_state(model, steady)
    warnings = list(model_warnings(model))
    files = write(model)
    if check:
        warnings += simulated_warnings(model)
    return Generated(files, model, warnings)
