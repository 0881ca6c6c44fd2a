"""The fixed-point tracker on an emulated Cortex-M4."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import kinest
from benchmarks.cortex import Core, cross_compile, gcc_version, pack
from benchmarks.measure import DATA, seconds
from benchmarks.posture import back_and_forth
from kinest.arrays import Ints
from kinest.filters.build import kernel_files
from kinest.posture.records import channels
from kinest.posture.tracking.image import tracker_image
from kinest.posture.tracking.structs import Results, convert
from kinest.posture.tracking.track import time_steps
from kinest_cext import dtype_of, lib

ROOT = Path(__file__).parents[1]
MAIN = """
#define TRACK_CHANNELS 8
#include "track_fixed.h"
uint32_t start(track_state *t, const track_image *image);
uint32_t start(track_state *t, const track_image *image) {
    track_init(t, image, 0);
    return sizeof *t;
}
void step(track_state *t, const kin_num *frame, track_result *out);
void step(track_state *t, const kin_num *frame, track_result *out) {
    track_step(t, frame[0], &frame[1], out);
}
"""


@dataclass(frozen=True, eq=False)
class Run:
    results: Results
    instructions: Ints  # of each frame
    cycles: Ints  # estimated, with no wait states
    core: Core
    ram_bytes: int


def sources(main: str) -> dict[str, str]:
    """The tracker's headers, and a main.c."""
    headers = [*ROOT.glob("cext/tracker/*.h"), *ROOT.glob("shared_models/generated/tracking_*.h")]
    texts = {path.name: path.read_text(encoding="utf-8") for path in headers}
    return kernel_files() | texts | {"main.c": main}


def run_tracker(
    image: bytes,
    recording: kinest.Recording,
    core_name: str = "M4",
    flags: Sequence[str] = ("-O2",),
    *,
    counting: bool = False,
) -> Run:
    code = cross_compile(sources(MAIN), "main.c", ["start", "step"], core_name, flags)
    core = Core(code, core_name, counting=counting)
    kind = dtype_of("track_result")
    state, out = core.put(b"\x5a" * 8192), core.put(bytes(kind.itemsize))
    ram_bytes = core.call("start", state, core.put(image))
    frames = np.column_stack(
        [time_steps(recording.time_s), channels(recording.coils_v, recording.gravity_g)]
    )
    found, counts = bytearray(), [(core.instructions, core.cycles)]
    for frame in frames:
        core.call("step", state, core.put(pack(frame, fixed=True)), out)
        found += core.get(out, kind.itemsize)
        counts.append((core.instructions, core.cycles))
    results = np.frombuffer(found, kind)
    convert(results, lib.kin_from_fixed)
    instructions, cycles = np.diff(counts, axis=0).T
    return Run(results, instructions, cycles, core, ram_bytes)


def troubled(recording: kinest.Recording) -> kinest.Recording:
    """The first 300 frames, with each costly path in them: a search, faults while the drift is
    being fitted, an impact, coasting, and a new search with a dead coil."""
    assert recording.gravity_g is not None
    coils_v, gravity_g = recording.coils_v[:300].copy(), recording.gravity_g[:300].copy()
    coils_v[20:40, 3] = 0
    coils_v[25, 0] += 0.05
    coils_v[55, 5] += 0.05
    gravity_g[60] += 2
    coils_v[70:76] *= np.resize([1.2, 0.7, 0.9], coils_v.shape[1])
    coils_v[115:140] = np.nan
    coils_v[140:, 1] = 0
    coils_v[220:, 6] = 0
    return replace(recording, time_s=recording.time_s[:300], coils_v=coils_v, gravity_g=gravity_g)


def run() -> Iterator[str]:
    rig = kinest.read_rig(DATA / "armrest/rig.toml")
    known = kinest.read_known_poses(DATA / "armrest/known.csv", rig)
    calibration = kinest.calibrate(rig, known).calibration
    reach = kinest.read_recording(DATA / "armrest/reach.csv", rig)
    long = back_and_forth(reach, 20_000)
    ways: dict[str, dict[str, Any]] = {
        "fixed": {},
        "float": {"arith": "float"},
        "smooth": {"smooth": True},
    }
    for name, options in ways.items():
        each = seconds(lambda o=options: kinest.track(calibration, long, **o)) / 20_000  # type: ignore[misc]
        yield f"track on the host, {name}: {1e6 * each:.0f} us a frame"
    each = seconds(lambda: kinest.solve(calibration, long, workers=1)) / 20_000
    yield f"solve on the host: {1e6 * each:.0f} us a frame"
    if gcc_version() is None:
        yield "skipped: arm-none-eabi-gcc is not installed"
        return
    beside = kinest.read_known_poses(DATA / "armrest/wheelchair/known.csv", rig)
    daily = kinest.read_recording(DATA / "armrest/wheelchair/daily.csv", rig)
    yield "| emulated | worst frame | its cycles | usual frame | flash | RAM | stack | tables |"
    yield _row("tracker", calibration, reach)
    yield _row("with metal", kinest.calibrate(rig, beside).calibration, daily)


def _row(name: str, calibration: kinest.Calibration, recording: kinest.Recording) -> str:
    image = tracker_image(calibration)
    found = run_tracker(image, troubled(recording), counting=True)
    usual, core = np.median(found.instructions[found.results["status"] == lib.TRACK_OK]), found.core
    cells = (
        found.instructions.max(),
        found.cycles.max(),
        usual,
        core.flash_bytes,
        found.ram_bytes,
        core.stack_bytes,
        len(image),
    )
    return f"| {name} | {' | '.join(f'{int(cell):,}' for cell in cells)} |"
