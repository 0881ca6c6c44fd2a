"""Simulates one coil's slot of the reference circuit in ngspice, and plots it."""

import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

CIRCUITS = Path(__file__).parents[1] / "circuits"
SIGNALS = "V(current) V(upright) V(positive) V(negative)"
SLOT_START_US, OUTPUT_V_PER_V = 200, 1.65


def draw() -> bytes:
    """The plot, as a PNG."""
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch, "slot.txt")
        script = (
            f"\n.control\nrun\nset wr_singlescale\nwrdata {table} {SIGNALS}\nquit\n.endc\n.end\n"
        )
        netlist = (CIRCUITS / "slot.cir").read_text().replace("\n.end\n", script)
        subprocess.run(
            ["ngspice", "-b"], input=netlist.encode(), cwd=CIRCUITS, capture_output=True, check=True
        )
        time_s, current_a, *outputs_v = np.loadtxt(table).T
    time_us, figure = 1e6 * time_s - SLOT_START_US, Figure((9, 4), layout="constrained")
    rows = figure.subplots(2, 2, sharex="col", sharey="row", width_ratios=(3, 2))
    for (top, bottom), span_us in zip(rows.T, ((0, 150), (59, 67)), strict=True):
        top.plot(time_us, current_a, color="black")
        names = ("receiver", "positive peak", "negative peak")
        for volts, name in zip(outputs_v, names, strict=True):
            bottom.plot(time_us, 1e3 * volts / OUTPUT_V_PER_V, label=name)
        bottom.set(xlim=span_us, ylim=(-90, 120), xlabel="µs into the slot")
    rows[0, 0].set(ylabel="coil (A)", title="Simulated: a reading of 100 mV, after one of 1.9 V")
    rows[1, 0].set_ylabel("reading (mV)")
    rows[1, 0].legend(loc="upper left")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90)
    return image.getvalue()
