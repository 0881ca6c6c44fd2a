"""The armrests on the virtual bench. KINEST_PYBOARD may name MicroPython's .dfu for PYBV11."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import kinest
from kinest.boards.board import REFERENCE
from kinest.boards.images import CHIPS, build_firmware
from kinest.boards.layouts import BODIES
from kinest.emulator.bench import Bench
from kinest.link import armrest
from kinest.link.connection import Link
from kinest.posture import simulate

CALIBRATION = simulate.nominal(simulate.example_rig())
FRAMING_BYTES = 11


def _frames(name: str, implants: int, **options: Any) -> str:
    """From the search into a second of tracking."""
    bench = Bench(built=CALIBRATION, implants=implants, **options)
    link = Link(bench)
    link.command("probe", restart=1)
    link.command("sense")
    bench.advance(1.2e6)
    timing, rate_hz = link.command("probe"), 1e6 / np.diff(list(bench.syncs_us)[-60:]).mean()
    return (
        f"{name}, {implants} implants: {rate_hz:.0f} Hz; worst frame "
        f"{timing['worst_frame_us']} us, last pose after {timing['worst_latency_us']} us; edges by "
        f"{timing['close_us']}, {timing['pulse_us']} and {timing['open_us']} us"
    )


def run() -> Iterator[str]:
    sizes = ", ".join(f"{name} {len(build_firmware(name)):,} bytes" for name in CHIPS)
    yield f"Emulated. Image sizes: {sizes}"
    bench = Bench(built=CALIBRATION, quick=True)
    armrest.upload(Link(bench), CALIBRATION)
    flash = bytes(bench.slots)
    yield _frames("C", 4, flash=flash)
    stream_bytes = 400 * (BODIES["frame"].itemsize + FRAMING_BYTES)
    yield f"their stream: {stream_bytes:,} of {REFERENCE.armrest.baud // 10:,} bytes a second"
    dfu = os.environ.get("KINEST_PYBOARD")
    with tempfile.TemporaryDirectory() as folder:
        kinest.generate("armrest", folder, "micropython", arch="armv7emsp" if dfu else "x64")
        name, firmware = ("pyboard", Path(dfu).read_bytes()) if dfu else ("stand-in", None)
        for implants in (1, 2, 3, 4):
            yield _frames(name, implants, flash=flash, program=Path(folder), firmware=firmware)
    for mode in ("quick", "timed"):
        bench = Bench(built=CALIBRATION, flash=flash, quick=mode == "quick")
        bench.advance(3e5)
        start_s = time.process_time()
        bench.advance(2e6)
        taken_s = time.process_time() - start_s
        yield f"{mode} bench, one implant: {taken_s / 2:.1f} s of one core for a simulated second"
