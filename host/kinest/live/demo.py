"""The demo's story on the virtual bench, with the real firmware."""

from typing import TYPE_CHECKING

import numpy as np

from kinest.armrest import connect
from kinest.arrays import Progress, no_progress
from kinest.devices import fixture_plan
from kinest.errors import InputError
from kinest.link import armrest
from kinest.link.connection import Link, is_emulated
from kinest.live.guided import calibrate_board
from kinest.posture import simulate
from kinest.posture.calibration import Calibration
from kinest.posture.demo import JIG_POSES, KNOWN_POSES, Demo
from kinest.posture.records import KnownPoses, joined
from kinest.posture.score import score
from kinest.posture.solve import solve
from kinest_models.messages import CONSTANTS

if TYPE_CHECKING:
    from kinest.emulator.bench import Bench

SETTLING_US = 3e5


def _read_in_jig(link: Link, bench: "Bench") -> KnownPoses:
    """Holds the implant at the jig's few poses, and reads it through the firmware."""
    rig = bench.built.rig
    plan = fixture_plan(rig, JIG_POSES)
    coils_v, gravity_g = [], []
    for position_m, quaternion in zip(plan.position_m, plan.quaternion, strict=True):
        bench.hold(position_m, quaternion)
        bench.advance(2 * CONSTANTS["FRAME_US"])
        link.discard_frames()
        reading = armrest.steady_reading(link, len(rig.coil), "1")
        if reading is None:
            raise InputError(f"{link.url}: the readings do not settle; take out its faults")
        coils_v.append(reading[0])
        gravity_g.append(reading[1])
    return KnownPoses(plan.position_m, plan.quaternion, np.array(coils_v), np.array(gravity_g))


def _with_spare_poses(jig: KnownPoses, built: Calibration) -> KnownPoses:
    """Adds poses for users to try. The demo does not use them, so they skip the firmware."""
    spare = simulate.fixture_poses(built, KNOWN_POSES - JIG_POSES, np.random.default_rng(0))
    assert jig.gravity_g is not None
    assert spare.gravity_g is not None
    return KnownPoses(
        np.vstack([jig.position_m, spare.position_m]),
        np.vstack([jig.quaternion, spare.quaternion]),
        np.vstack([jig.coils_v, spare.coils_v]),
        np.vstack([jig.gravity_g, spare.gravity_g]),
    )


def bench_demo(url: str, progress: Progress = no_progress) -> Demo:
    """Wave the implant, calibrate, upload, and track a reach."""
    if not is_emulated(url):
        raise InputError("the demo moves a simulated hand, so its only device is emu://")
    with connect(url) as board:
        link, bench = board.link, board.link.bench
        assert bench is not None
        rig = bench.built.rig
        jig = _read_in_jig(link, bench)
        guided = calibrate_board(board, rig, known=jig, progress=lambda done: progress(0.9 * done))
        calibration, reach = guided.result.calibration, simulate.table_i_reach()
        bench.hold(reach.position_m[0], reach.quaternion[0])
        bench.advance(SETTLING_US)
        link.discard_frames()
        # The path starts in the middle of the next burst, which is the recording's first frame.
        bench.follow(reach, start_us=bench.next_burst_us())
        blocks, results = zip(*armrest.stream(link, len(rig.coil), reach.time_s[-1]), strict=True)
    recording = joined(blocks)
    tracked = score(armrest.poses_of(calibration, recording, np.concatenate(results)), reach)
    solved = score(solve(calibration, recording), reach)
    known = _with_spare_poses(jig, bench.built)
    return Demo(known, guided.result, recording, reach, solved, tracked, guided.recording)
