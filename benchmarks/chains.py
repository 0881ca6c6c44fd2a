"""The instruments' real-time C on an emulated Cortex-M3."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from benchmarks.cortex import Core, cross_compile, gcc_version, pack, unpack
from kinest.arrays import Floats
from kinest.boards.images import chain_sources
from kinest.filters.build import kernel_files
from kinest.instruments import bead, biosensor, gripper, pot
from kinest_models.chains import CHAINS

MAIN = """
#include "{name}_chain.c"
uint32_t size(void);
uint32_t size(void) {{ return {name}_chain.size; }}
uint32_t begin(void *m, const void *setup, uint32_t n);
uint32_t begin(void *m, const void *setup, uint32_t n) {{ return {name}_chain.start(m, setup, n); }}
void feed(void *m, const void *in, void *out);
void feed(void *m, const void *in, void *out) {{ {name}_chain.step(m, in, out); }}
"""


@dataclass
class Counted:
    """Stands in for a board, and counts each row's instructions and estimated cycles."""

    core: str = "M3"
    level: str = "-O2"
    instructions: list[int] = field(default_factory=list)
    cycles: list[int] = field(default_factory=list)
    flash_bytes: int = 0
    ram_bytes: int = 0

    def __call__(self, name: str, setup: Floats) -> Callable[[Floats], Floats]:
        files = kernel_files() | chain_sources() | {"main.c": MAIN.format(name=name)}
        model = [f"{CHAINS[name].model}.c"] if CHAINS[name].model else []
        image = cross_compile(
            files, "main.c", ["size", "begin", "feed"], self.core, [self.level, *model]
        )
        core, size = Core(image, self.core, counting=True), 8 * len(CHAINS[name].outputs.names)
        self.flash_bytes, self.ram_bytes = core.flash_bytes, core.call("size")
        memory, out = core.put(b"\x5a" * self.ram_bytes), core.put(bytes(size))
        given = core.put(
            bytes(8 * core.call("begin", memory, core.put(pack(setup, True)), len(setup)))
        )

        def advance(rows: Floats) -> Floats:
            found = []
            for row in rows:
                core.write(given, pack(row, True))
                instructions, cycles = core.instructions, core.cycles
                core.call("feed", memory, given, out)
                self.instructions.append(core.instructions - instructions)
                self.cycles.append(core.cycles - cycles)
                found.append(unpack(core.get(out, size), True))
            return np.array(found)

        return advance

    def row(self, title: str) -> str:
        cells = (
            max(self.instructions),
            np.mean(self.instructions),
            self.flash_bytes,
            self.ram_bytes,
        )
        return f"| {title} | {' | '.join(f'{int(cell):,}' for cell in cells)} |"


def count_bead(method: str) -> Counted:
    """From before the first of two beads to after the second."""
    made = bead.simulate(2, impurities=0)
    calibration = bead.calibrate(made.time_s, made.impedance_ohm, made.camera).calibration
    rows = np.abs(made.position_um(made.time_s)[1]) < 170
    time_s, board = made.time_s[: rows.sum()], Counted()
    bead.track(calibration, time_s, made.impedance_ohm[rows], method=method, arith=board)
    return board


def run() -> Iterator[str]:
    if gcc_version() is None:
        yield "skipped: arm-none-eabi-gcc is not installed"
        return
    yield "| emulated Cortex-M3 | worst sample | mean | flash | RAM |"
    for method in ("default", "paper"):
        yield count_bead(method).row(f"bead, {method}")
    made = biosensor.simulate(np.linspace(0, 0.2, 40))
    shift = biosensor.track(made.wavelength_nm, made.spectra, arith=(board := Counted())).position
    yield board.row("double projection, 301 pixels")
    biosensor.kfp(shift, arith=(board := Counted()))
    yield board.row("KFP")
    biosensor.ekfp(np.arange(40.0), shift, 10, arith=(board := Counted()))
    yield board.row("EKFP")
    log = pot.simulate(0.5)
    pot.track(log.time_s, log.voltage_v, log.current_a, arith=(board := Counted()))
    yield board.row("pot")
    gripper.estimate(gripper.simulate(0.05, 2e-5, np.arange(400) / 5e4), arith=(board := Counted()))
    yield board.row("gripper, RLS")
    yield f"the gripper's worst sample is about {max(board.cycles):,} cycles"
