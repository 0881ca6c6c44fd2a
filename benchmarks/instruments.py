"""The instruments on the host, and whole commands at their usual size and at ten times that."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import lmfit
import numpy as np

from benchmarks.measure import command_cost, seconds
from kinest.files.output import write_table
from kinest.instruments import biosensor


def _projection() -> str:
    made = biosensor.simulate(np.random.default_rng(0).uniform(-0.5, 0.5, 5000))
    x, model = made.wavelength_nm, lmfit.models.BreitWignerModel() + lmfit.models.ConstantModel()
    start = model.make_params(amplitude=0.05, center=850, sigma=5.7, q=4, c=0.05)
    peer = seconds(lambda: [model.fit(y, start, x=x) for y in made.spectra[:100]]) / 100
    own = seconds(lambda: biosensor.track(x, made.spectra, "double"), 3) / len(made.spectra)
    return f"a spectrum: {1e6 * own:.0f} us; lmfit {1e6 * peer:.0f} us, {peer / own:.0f} times that"


def _network(path: Path, nodes: int) -> None:
    """Unlike nodes, each linked both ways to its neighbour and to one far away."""
    rng, parts = np.random.default_rng(0), ["format = 1"]
    for i in range(nodes):
        rates = f"beta = {rng.uniform(0.1, 0.4)}\ngamma = {rng.uniform(0.05, 0.15)}"
        parts.append(f'[[node]]\nname = "n{i}"\nsusceptible = {rng.uniform(1e4, 1e5)}\n{rates}')
        for other in (i + 1, i + rng.integers(2, nodes // 2)):
            parts.append(
                f'[[flow]]\nfrom = "n{i}"\nto = "n{other % nodes}"\nweight = 0.01\nboth = true'
            )
    path.write_text("\n".join(parts))


def _write_inputs(folder: Path, scale: int) -> None:
    count = 36_000 * scale
    _network(folder / "net.toml", 1000 * scale)
    pose = dict.fromkeys(("x_m", "y_m", "z_m", "qw", "qx", "qy", "qz"), np.full(count, 0.5))
    write_table(folder / "poses.csv", {"time_s": np.arange(count) / 100, **pose})
    write_table(folder / "z.csv", {"z": np.random.default_rng(0).normal(size=count).cumsum()})
    made = biosensor.simulate(np.zeros(1000 * scale))
    spectra = {str(i): row for i, row in enumerate(made.spectra)}
    write_table(folder / "spectra.csv", {"wavelength_nm": made.wavelength_nm} | spectra)
    command_cost("pot", "simulate", "-o", folder, "--hours", 24 * scale)
    command_cost("bead", "simulate", "-o", folder, "--beads", 20 * scale)
    grip = ("--seconds", 0.2 * scale, "--angle-noise", 1e-5)
    command_cost("gripper", "simulate", "-o", folder / "grip.csv", *grip)
    command_cost(
        "bead", "calibrate", folder / "trace.csv", folder / "camera.csv", "-o", folder / "b.json"
    )


def _commands(folder: Path, scale: int) -> dict[str, str]:
    """The cost of each. Its name is the command, then a comma and the size of its input."""
    _write_inputs(folder, scale)
    out, year = folder / "out.csv", ("--days", 365, "--infected", "n0=10")
    commands = {
        "network simulate, 1,000 nodes for a year": (folder / "net.toml", *year),
        "pot track, a day": (folder / "log.csv", "-o", out),
        "bead track, 20 beads": (folder / "b.json", folder / "trace.csv", "-o", out),
        "biosensor track, 1,000 spectra": (folder / "spectra.csv", "-o", out),
        "gripper estimate, 0.2 s by the EKF": (folder / "grip.csv", "--method", "ekf"),
        "tune level, 36,000 rows": (folder / "z.csv",),
        "export, 6 minutes": (folder / "poses.csv", "-o", folder / "out.c3d"),
    }
    return {
        name: command_cost(*name.split(",")[0].split(), *rest) for name, rest in commands.items()
    }


def run() -> Iterator[str]:
    yield _projection()
    yield f"kinest --help: {seconds(lambda: command_cost('--help'), 5):.2f} s, with its launcher"
    with tempfile.TemporaryDirectory() as scratch:
        usual, tenfold = (_commands(Path(scratch), scale) for scale in (1, 10))
    yield "| command | usual size | ten times that |"
    yield from (f"| {name} | {cost} | {tenfold[name]} |" for name, cost in usual.items())
