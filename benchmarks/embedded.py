"""Generated filters on emulated Cortex-M cores: instructions, flash, RAM and stack."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from benchmarks import examples
from benchmarks.cortex import Core, cross_compile, gcc_version, pack, unpack
from benchmarks.measure import DATA
from kinest.arrays import Floats
from kinest.filters.build import c_files, steady_state
from kinest.filters.kalman import Filter
from kinest_models import Model

LINEAR_MODELS = ("n2_m1", "n3_m1", "n6_m2", "n12_m10")
WARM_UP = 20  # steps that the peers' counts leave out too


@dataclass(frozen=True, eq=False)
class Run:
    states: Floats
    variances: Floats
    health: list[int]
    instructions: list[int]  # of each step
    cycles: list[int]  # estimated
    core: Core
    ram_bytes: int


def linear_case(name: str) -> tuple[Model, dict[str, Any]]:
    case = json.loads((DATA / "benchmark" / f"linear_{name}.json").read_text(encoding="utf-8"))
    model = Model("linear")
    x = sp.Matrix([model.state(f"x{i}", sigma=1, range=(-1e3, 1e3)) for i in range(len(case["A"]))])
    for state, value, q in zip(x, sp.Matrix(case["A"]) * x, case["q_diagonal"], strict=True):
        model.next(state, value, variance=q)
    for i, value in enumerate(sp.Matrix(case["H"]) * x):
        model.signal(f"z{i}", value, variance=case["r_diagonal"][i], range=(-1e3, 1e3))
    return model, case


def run_filter(
    model: Model,
    inputs: Floats,
    signals: Floats,
    core_name: str,
    *,
    fixed: bool = True,
    flags: Sequence[str] = ("-O2",),
    counting: bool = False,
) -> Run:
    """The filter with its default settings. Only the floating-point one may use any library."""
    prefix = model.name + ("" if fixed else "_float")
    files = c_files(model)
    files["main.c"] = (
        f'#include "{prefix}.c"\n'
        f"uint32_t size(void);\nuint32_t size(void) {{ return sizeof({prefix}_filter); }}\n"
    )
    entries = [
        "size",
        *(f"{prefix}_{n}" for n in ("defaults", "init", "step", "states", "variances")),
    ]
    flags = [*flags, "-DKIN_FLOAT32", "-ffp-contract=fast"]
    libraries = () if fixed else ("-lm", "-lc", "-lgcc")
    image = cross_compile(files, "main.c", entries, core_name, flags, libraries)
    core = Core(image, core_name, counting=counting)
    ram_bytes, width = core.call("size"), len(pack(np.zeros(len(model.states)), fixed))
    memory, scratch = core.put(bytes(ram_bytes)), core.put(bytes(8 * len(model.settings) + width))
    core.call(f"{prefix}_defaults", scratch)
    core.call(f"{prefix}_init", memory, scratch)
    found: dict[str, list[Floats]] = {"states": [], "variances": []}
    health, counts, cycles = [], [], []
    for row in zip(inputs, signals, strict=True):
        before = core.instructions, core.cycles
        health.append(core.call(f"{prefix}_step", memory, *(core.put(pack(v, fixed)) for v in row)))
        counts.append(core.instructions - before[0])
        cycles.append(core.cycles - before[1])
        for name, rows in found.items():
            core.call(f"{prefix}_{name}", memory, scratch)
            rows.append(unpack(core.get(scratch, width), fixed))
    return Run(
        np.array(found["states"]),
        np.array(found["variances"]),
        health,
        counts,
        cycles,
        core,
        ram_bytes,
    )


def measure(
    name: str,
    core: str,
    fixed: bool = True,
    flags: Sequence[str] = ("-O2",),
    *,
    steady: bool = False,
) -> tuple[int, Run]:
    """Mean instructions per step on one of the linear models."""
    model, case = linear_case(name)
    signals = np.array(case["measurements"])
    model = steady_state(model) if steady else model
    run = run_filter(model, signals[:, :0], signals, core, fixed=fixed, flags=flags, counting=True)
    return round(np.mean(run.instructions[WARM_UP:])), run


def _row(name: str, cells: Sequence[object]) -> str:
    return f"| {name} | {' | '.join(f'{c:,}' if isinstance(c, int) else str(c) for c in cells)} |"


def _with_cycles(name: str, core: str, fixed: bool) -> str:
    count, found = measure(name, core, fixed)
    return f"{count:,} ({round(np.mean(found.cycles[WARM_UP:])):,})"


def _example_rows() -> Iterator[str]:
    for trial in (examples.attitude(), examples.motor(), examples.navigator()):
        tables = Filter(trial.model, arith="float").tables(trial.signals, trial.inputs, trial.dt)
        inputs, signals = (table[: WARM_UP + 100] for table in tables)
        runs = [
            run_filter(trial.model, inputs, signals, "M3", fixed=f, counting=True)
            for f in (True, False)
        ]
        usual, twin = (round(np.mean(found.instructions[WARM_UP:])) for found in runs)
        counts = runs[0].instructions
        worst = (max(counts[WARM_UP:]), max(counts[:WARM_UP]))
        yield _row(trial.name, [usual, *worst, runs[0].core.flash_bytes, twin])


def run() -> Iterator[str]:
    if gcc_version() is None:
        yield "skipped: arm-none-eabi-gcc is not installed"
        return
    yield f"Emulated; arm-none-eabi-gcc {gcc_version()} -O2; instructions per step."
    yield "| model | fixed | flash | RAM | stack | worst | `--steady` | libfixkalman | ratio |"
    for name in LINEAR_MODELS:
        count, found = measure(name, "M3")
        peer = linear_case(name)[1]["cortex_m3_instructions"]["libfixkalman"]
        sizes = (found.core.flash_bytes, found.ram_bytes, found.core.stack_bytes)
        others = (max(found.instructions), measure(name, "M3", steady=True)[0], peer)
        yield _row(name, [count, *sizes, *others, f"{count / peer:.2f}"])
    yield "With estimated cycles in brackets:"
    yield "| model | fixed, M3 | float32, M3 | fixed, M0+ | float32, M0+ | float32, M4F |"
    for name in LINEAR_MODELS:
        cells = [
            _with_cycles(name, core, fixed) for core in ("M3", "M0+") for fixed in (True, False)
        ]
        yield _row(name, [*cells, measure(name, "M4F", False)[0]])
    yield "| example | fixed | worst | worst of the first 20 | flash | float32 |"
    yield from _example_rows()
