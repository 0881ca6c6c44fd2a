"""What the tests on the virtual bench share."""

import itertools
from functools import cache

import numpy as np

from kinest.boards.board import REFERENCE
from kinest.emulator.bench import Bench
from kinest.emulator.parts import Parts
from kinest.link import armrest
from kinest.link.connection import Link
from kinest.posture import simulate
from kinest_models.messages import ENUMS

CALIBRATION = simulate.nominal(simulate.example_rig())
FAULT = ENUMS["FAULT"]
PLACE_M, TURN = np.array([0.15, 0.17, 0.15]), np.array([0.8, 0.6, 0, 0])


def bench_and_link(*broken, board=REFERENCE, **options):
    options.setdefault("parts", Parts.of(board, *broken))
    bench = Bench(built=CALIBRATION, board=board, **options)
    return bench, Link(bench)


@cache
def stored():
    """The flash of a board that holds the calibration."""
    bench, link = bench_and_link(quick=True)
    armrest.upload(link, CALIBRATION)
    return bytes(bench.slots)


def listen(link, seconds):
    """Coils, gravity and implants; and the board's results."""
    blocks, results = zip(*armrest.stream(link, 8, seconds), strict=True)
    names = ("coils_v", "gravity_g", "implant")
    columns = [np.concatenate([getattr(b, name) for b in blocks]) for name in names]
    return columns, np.concatenate(results)


def closures(bench):
    """Each closed switch's bit, and how long it stayed closed, in order."""
    changes = (next(run) for _, run in itertools.groupby(bench.trace, lambda m: m.closed))
    return [(a.closed, b.time_us - a.time_us) for a, b in itertools.pairwise(changes) if a.closed]


def edges_us(bench):
    """Per whole burst: when each coil closed, was pulsed and opened, and the power came back."""
    trace, bursts = list(bench.trace), []
    for start_us, end_us in itertools.pairwise(bench.syncs_us):
        bursts.append([m.time_us - start_us for m in trace if start_us < m.time_us < end_us - 500])
    return np.array(bursts)


# The manual's timing diagram.
SCHEDULE_US = [100 + 200 * coil + edge for coil in range(8) for edge in (40, 60, 120)] + [1700]


def exact_readings(position_m, rotation):
    receivers = simulate.receiver_poses(CALIBRATION.implants[0], position_m[None], rotation)
    return simulate.SensingModel(CALIBRATION).predict(receivers)["value"][0]


def assert_reads_the_truth(bench, link, implant=0):
    bench.hold(PLACE_M, TURN, implant)
    bench.advance(20_000)
    coils_v, gravity_g = armrest.steady_reading(link, 8, str(implant + 1))
    exact = exact_readings(PLACE_M, simulate.rotation_of(TURN[None]))
    np.testing.assert_allclose(coils_v, exact[:8], atol=0.004)
    np.testing.assert_allclose(gravity_g, exact[8:], atol=0.025)
