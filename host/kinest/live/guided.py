"""Takes an armrest from no calibration to a stored one, while its user waves the implant."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.armrest import Armrest
from kinest.arrays import Progress, no_progress
from kinest.errors import InputError
from kinest.files.documents import write_calibration
from kinest.files.output import append_rows, check_new
from kinest.files.posture import recording_columns
from kinest.link.armrest import check_rig
from kinest.live.feed import Sample, silence
from kinest.posture import simulate
from kinest.posture.calibrate import CalibrationResult, calibrate
from kinest.posture.coverage import DIRECTIONS
from kinest.posture.guide import Guidance, Guide
from kinest.posture.records import KnownPoses, Recording, channels, joined, quaternion_of
from kinest.posture.rig import Rig

BLOCK_S, LOOK_S = 0.05, 2.0
LONGEST_S = 300.0
ROUGH = "rough: not calibrated yet"


@dataclass(frozen=True)
class Step:
    """What the live view's guide shows. `stage` is waving, fitting, uploading or done."""

    stage: str
    advice: str
    done: float = 0.0  # of the stage, from 0 to 1
    lines: list[str] = field(default_factory=list)
    missing_m: list[list[float]] = field(default_factory=list)  # where to go
    directions: dict[str, bool] = field(default_factory=dict)  # whether each is covered

    @classmethod
    def waving(cls, guidance: Guidance, time_s: float) -> "Step":
        coverage = guidance.coverage
        lines = [f"{coverage.share:.0%} of the workspace after {time_s:.0f} s."]
        if guidance.trouble and time_s > 10 * LOOK_S:
            lines.append(f"So far {guidance.trouble}.")
        covered = {name: name not in coverage.missing_directions for name in DIRECTIONS}
        missing_m = coverage.missing_places_m.tolist()
        return cls("waving", guidance.advice(), coverage.share, lines, missing_m, covered)


Show = Callable[[Step | Sample], None]


def show_nothing(news: Step | Sample) -> None:
    """For when nobody is watching."""


def _rough_sample(guidance: Guidance, block: Recording, name: str) -> Sample | None:
    rows = np.flatnonzero(block.implant == name)
    if not len(rows):
        return None
    time_s, readings = (
        float(block.time_s[rows[-1]]),
        channels(block.coils_v, block.gravity_g)[rows[-1]],
    )
    if (pose := guidance.rough_pose(readings)) is None:
        return silence(name, time_s, ROUGH, coils_v=readings[:-2])
    quaternion = quaternion_of(Rotation.from_matrix(pose[3:].reshape(3, 3)))
    unknown = np.full(2, np.nan)
    return Sample(
        name, time_s, np.append(pose[:3], quaternion), unknown, "degraded", ROUGH, readings[:-2]
    )


def record_waving(
    board: Armrest,
    rig: Rig,
    path: Path | None,
    *,
    known: KnownPoses | None = None,
    longest_s: float = LONGEST_S,
    show: Show = show_nothing,
) -> Recording:
    """Records until the movement covers the workspace, `longest_s` is over or Ctrl-C is pressed.

    The recording is written to `path` as it goes. On the virtual bench, a simulated hand waves.
    """
    check_rig(rig)
    if path is not None:
        check_new(path)
    bench = board.link.bench
    if bench is not None:
        for implant in range(len(bench.implants)):
            hand = simulate.waving(bench.built.rig.workspace, longest_s, seed=implant)
            bench.follow(hand, implant)
    guide, blocks, looked_s = Guide(rig, known), list[Recording](), 0.0
    looking: Future[Guidance] | None = None
    # A board does not wait, so its frames are read while the guide looks at the earlier ones.
    with ThreadPoolExecutor(1) as pool, suppress(KeyboardInterrupt):
        for block, _ in board.blocks(longest_s, rig=rig, every_s=BLOCK_S):
            blocks.append(block)
            if path is not None:
                append_rows(path, recording_columns(block, rig))
            now_s = float(block.time_s[-1])
            if looking is None and now_s >= looked_s + LOOK_S:
                blocks, looked_s = [joined(blocks)], now_s
                looking = pool.submit(guide.look, blocks[0])
            # The bench does wait, which makes its result the same every time.
            if looking is not None and (bench or looking.done()):
                looking.result()
                looking = None
            show(Step.waving(guide.latest, now_s))
            assert blocks[0].implant is not None
            if sample := _rough_sample(guide.latest, block, blocks[0].implant[0]):
                show(sample)
            if guide.latest.enough:
                break
    if not blocks:
        raise InputError("nothing was recorded")
    return joined(blocks)


@dataclass(frozen=True, eq=False)
class Guided:
    recording: Recording
    result: CalibrationResult


def calibrate_board(
    board: Armrest,
    rig: Rig,
    *,
    known: KnownPoses | None = None,
    recording_path: Path | None = None,
    calibration_path: Path | None = None,
    longest_s: float = LONGEST_S,
    show: Show = show_nothing,
    progress: Progress = no_progress,
) -> Guided:
    """Records a waving implant, fits the rig to it, and stores the calibration on the board.

    Each file is written as soon as there is something to keep. If the fit fails, the board keeps
    its earlier calibration.
    """

    def showing(stage: str, advice: str, start: float, end: float) -> Progress:
        def report(done: float) -> None:
            show(Step(stage, advice, done))
            progress(start + (end - start) * done)

        report(0.0)
        return report

    def while_waving(news: Step | Sample) -> None:
        show(news)
        if isinstance(news, Step):
            progress(0.5 * news.done)

    recording = record_waving(
        board, rig, recording_path, known=known, longest_s=longest_s, show=while_waving
    )
    try:
        fitting = showing("fitting", "That is enough. Rest the implant.", 0.5, 0.9)
        result = calibrate(rig, known, free=recording, progress=fitting)
    except InputError as error:
        if recording_path is None:
            raise
        raise InputError(
            f"{error}. The recording is kept in {recording_path}; `kinest calibrate --free` "
            "takes it together with others"
        ) from None
    if calibration_path is not None:
        write_calibration(calibration_path, result.calibration)
    board.upload(result.calibration, showing("uploading", "Leave the board connected.", 0.9, 1.0))
    return Guided(recording, result)
