"""Runs the causal chain of cext/chains/bead_chain.c, and sorts its output into passages."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Floats, Ints, Progress, Texts, no_progress
from kinest.errors import InputError
from kinest.filters.chain import Engine, run_chain, setup_of, statuses
from kinest.filters.signals import sampled, usual_step
from kinest.instruments.bead.calibration import DETECTOR_SAMPLES, Calibration

METHODS = ("default", "paper", "measurement")
MEDIAN_S, MEDIAN_ENTRIES = 0.1, 1023  # the baseline's moving median: its length, and its room
# A passage starts at this many sigmas of the detector's noise, or at this share of the peak.
ON_SIGMAS, LEAST_ON = 6.0, 0.06
PAPER_NOISE_UM_S = 80.0
# As shares of the pulse's width: the sigma of where a bead starts, and for the method
# "measurement", of each step.
ENTRY_SIGMA, MEASUREMENT_JITTER = 0.06, 0.1
BASELINE_ERROR = 0.15  # of a sample's noise
WANDER = 0.02  # of the speed, over one passage


@dataclass(frozen=True)
class Passage:
    """One particle's passage.

    Attributes
    ----------
    bead
        Its number, from one; zero for an impurity.
    start_s
        When it was detected.
    end_s
        Its last sample's time.
    status
        "ok", "double", "stuck", "misfit", "cut" or "impurity".
    velocity_um_s
        As estimated at its end.
    size
        Its amplitude, over the calibration's.
    """

    bead: int
    start_s: float
    end_s: float
    status: str
    velocity_um_s: float
    size: float


@dataclass(frozen=True, eq=False)
class Track:
    """The beads' positions, with one row for each sample of a bead's passage.

    Attributes
    ----------
    time_s
        In seconds.
    bead
        Its number, from one.
    position_um
        In the camera's direction, with zero midway between the electrodes. NaN once a passage is
        stuck or cut.
    velocity_um_s
        In micrometres a second.
    sigma_position_um
        The position's sigma.
    size
        The pulse's amplitude, over the calibration's.
    status
        The verdict on the row's whole passage, as in `Passage`.
    passages
        One for each particle, impurities too.
    baseline_ohm
        At every sample of the trace.
    """

    time_s: Floats
    bead: Ints
    position_um: Floats
    velocity_um_s: Floats
    sigma_position_um: Floats
    size: Floats
    status: Texts
    passages: list[Passage]
    baseline_ohm: Floats


def _shape_as_seen(calibration: Calibration, on: float) -> Floats:
    """The curve over its peak, less what a bead adds to the baseline before it crosses `on`."""
    shape, along_um = np.array(calibration.curve) / calibration.peak, calibration.position_um
    before_um = np.linspace(-MEDIAN_S * calibration.speed_um_s, 0) + along_um[np.argmax(shape > on)]
    return np.asarray(shape - np.interp(before_um, along_um, shape, left=0).mean())


def chain_setup(
    calibration: Calibration,
    step_s: float,
    method: str = "default",
    speed_um_s: float | None = None,
    sizes: tuple[float, float] = (0.5, 1.6),
) -> Floats:
    """The numbers that start the chain, for samples `step_s` apart. See `track` for the rest."""
    speed = calibration.speed_um_s if speed_um_s is None else speed_um_s
    if method not in METHODS:
        raise InputError(f"the method should be one of {', '.join(METHODS)}, not {method!r}")
    if not 1e-3 <= speed <= 1e7:
        raise InputError(f"the speed should be from 0.001 to 1e7 um/s, not {speed:g}")
    if not 0 < sizes[0] < 1 < sizes[1] < 100:
        raise InputError("the sizes should be one below 1 and one above, such as 0.5,1.6")
    samples = calibration.width_um / speed / step_s
    if samples < DETECTOR_SAMPLES:
        raise InputError(f"a passage would last {samples:.2g} samples; check the times and speed")
    peak = abs(calibration.peak)
    on = max(ON_SIGMAS * calibration.detector_noise / peak, LEAST_ON)
    if on > sizes[0]:
        raise InputError("the calibrated peak is too small beside its noise to track")
    stride = int(np.ceil(MEDIAN_S / step_s / MEDIAN_ENTRIES))
    shape = _shape_as_seen(calibration, on)

    jitter_um = wander = persistence = 0.0
    if method == "default":
        wander = (WANDER * speed) ** 2 / samples
        # The held baseline is wrong by part of the noise, and by the same all through a passage.
        persistence = BASELINE_ERROR**2 * samples
    elif method == "paper":
        jitter_um = PAPER_NOISE_UM_S * step_s
    else:
        jitter_um = MEASUREMENT_JITTER * calibration.width_um
    values = {
        "method": METHODS.index(method),
        "window": max(MEDIAN_S / step_s / stride, 3),
        "lag": MEDIAN_S / 2,
        "stride": stride,
        "smoothing": 1 / DETECTOR_SAMPLES,
        "peak": calibration.peak,
        "variance": (calibration.noise / peak) ** 2
        * (calibration.correlation_samples + persistence),
        "on": on,
        "off": on / 3,
        "smallest": sizes[0],
        "largest": sizes[1],
        "speed": speed,
        "jitter": jitter_um**2,
        "wander": wander,
        "entry": calibration.position_um[np.argmax(shape > on)],
        "entry_variance": (ENTRY_SIGMA * calibration.width_um) ** 2,
        "first": calibration.first_um,
        "spacing": calibration.spacing_um,
        "width": shape[shape > on / 3].sum() * calibration.spacing_um,
    }
    return setup_of("bead", values, shape)


def track(
    calibration: Calibration,
    time_s: ArrayLike,
    impedance_ohm: ArrayLike,
    *,
    method: str = "default",
    speed_um_s: float | None = None,
    sizes: tuple[float, float] = (0.5, 1.6),
    arith: Engine = "fixed",
    progress: Progress = no_progress,
) -> Track:
    """Follow each bead through the electrodes with an EKF, from past samples only.

    Parameters
    ----------
    calibration
        Of this chip.
    time_s
        In seconds, rising, of shape (n,).
    impedance_ohm
        Its magnitude at those times. NaN is a missing sample.
    method
        "default" estimates position, velocity and size. "paper" takes all beads to be of one size.
        "measurement" puts no trust in the motion.
    speed_um_s
        A first guess of the flow; by default the calibration's.
    sizes
        The least and the greatest amplitude of a bead, over the calibration's. Below is an
        impurity, and above is two beads.
    arith
        "fixed", "float" or a board.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Track
        `position_um` and `velocity_um_s` at each sample of a passage, and a list of `passages`.

    Raises
    ------
    InputError
        A passage is too brief or too faint to track, or an argument is out of range.

    Examples
    --------
    >>> from kinest.instruments import bead
    >>> trace = bead.simulate(beads=4, impurities=0)
    >>> chip = bead.calibrate(trace.time_s, trace.impedance_ohm, trace.camera).calibration
    >>> found = bead.track(chip, trace.time_s, trace.impedance_ohm)
    >>> [passage.status for passage in found.passages]
    ['ok', 'ok', 'ok', 'ok']
    """
    time_s, impedance = sampled(time_s, 2, impedance=impedance_ohm)
    if (impedance <= 0).any():
        raise InputError("an impedance is not positive; give magnitudes, and leave gaps empty")
    step_s = usual_step(time_s)
    setup = chain_setup(calibration, step_s, method, speed_um_s, sizes)
    rows = np.column_stack([np.diff(time_s, prepend=time_s[0] - step_s), impedance])
    return _by_passage(time_s, run_chain("bead", setup, rows, arith, progress), calibration)


def _by_passage(time_s: Floats, out: dict[str, Floats], calibration: Calibration) -> Track:
    """Sorts the chain's output into passages. Each one's verdict is its last sample's status."""
    inside = np.flatnonzero(out["passage"])
    found = {name: column[inside] for name, column in out.items()}
    live = statuses("bead", found["status"])
    _, firsts, counts = np.unique(found["passage"], return_index=True, return_counts=True)
    lasts = firsts + counts - 1
    verdicts = live[lasts]
    if len(inside) and inside[-1] == len(time_s) - 1 and verdicts[-1] in ("entering", "ok"):
        verdicts[-1] = "cut"
    is_bead = verdicts != "impurity"
    beads = np.where(is_bead, np.cumsum(is_bead), 0)
    velocity = calibration.direction * found["velocity"]
    passages = [
        Passage(int(n), time_s[inside[i]], time_s[inside[j]], word, velocity[j], found["size"][j])
        for n, i, j, word in zip(beads, firsts, lasts, verdicts, strict=True)
    ]

    kept = np.repeat(is_bead, counts)
    columns = np.array(
        [
            calibration.direction * found["position"],
            velocity,
            np.sqrt(found["position_variance"]),
            found["size"],
        ]
    )
    columns[:, (live == "stuck") | (live == "cut")] = np.nan
    position, velocity, sigma, size = columns[:, kept]
    bead, status = (np.repeat(a, counts)[kept] for a in (beads, verdicts))
    return Track(
        time_s[inside[kept]],
        bead,
        position,
        velocity,
        sigma,
        size,
        status,
        passages,
        out["baseline"],
    )
