"""An armrest, real or emulated, for programs in Python."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinest.arrays import Floats, Progress, no_progress
from kinest.devices import connect as open_link
from kinest.errors import InputError
from kinest.files.output import append_rows, check_new
from kinest.files.posture import pose_columns, recording_columns
from kinest.link import armrest as protocol
from kinest.link.checkup.report import Checkup, check
from kinest.link.connection import Link
from kinest.posture.calibration import Calibration
from kinest.posture.drift import Drift
from kinest.posture.records import VALID, Poses, Recording, joined
from kinest.posture.rig import Rig
from kinest.posture.tracking.image import tracker_image
from kinest_models.messages import COILS, IMPLANTS

SILENT_IMPLANT_S = 1.0


@dataclass(frozen=True, eq=False)
class Pose:
    """One implant's pose in one frame, from `Armrest.poses`. Its fields are a row of `Poses`.

    Attributes
    ----------
    time_s
        On the board's clock, from the first frame of the iteration.
    implant
        Its address, "1" to "4".
    position_m
        Of shape (3,): x, y and z in the rig's axes. NaN if the pose is lost.
    quaternion
        Of shape (4,): w, x, y and z, turning implant vectors into rig vectors. NaN if it is lost.
    sigma_position_m, sigma_angle_deg
        The predicted RMS error of each.
    status
        "ok", "degraded", "ambiguous", "coasting" or "lost".
    reason
        Why it is not ok, or what it lacks.

    Examples
    --------
    >>> import kinest
    >>> import numpy as np
    >>> upright = np.array([1.0, 0, 0, 0])
    >>> pose = kinest.Pose(0.0, "1", np.array([0.1, 0.2, 0.2]), upright, 1e-3, 1.0, "coasting", "")
    >>> pose.valid
    False
    """

    time_s: float
    implant: str
    position_m: Floats
    quaternion: Floats
    sigma_position_m: float
    sigma_angle_deg: float
    status: str
    reason: str

    @property
    def valid(self) -> bool:
        """Whether it was measured in this frame and can be acted on: ok or degraded."""
        return self.status in VALID


def _rows(poses: Poses) -> Iterator[Pose]:
    sigmas_m, sigmas_deg = poses.sigma_position_m, poses.sigma_angle_deg
    assert sigmas_m is not None
    assert sigmas_deg is not None
    assert poses.implant is not None
    assert poses.status is not None
    assert poses.reason is not None
    for i, time_s in enumerate(poses.time_s.tolist()):
        yield Pose(
            time_s=time_s,
            implant=poses.implant[i],
            position_m=poses.position_m[i],
            quaternion=poses.quaternion[i],
            sigma_position_m=float(sigmas_m[i]),
            sigma_angle_deg=float(sigmas_deg[i]),
            status=poses.status[i],
            reason=poses.reason[i],
        )


def _duration(seconds: float | None) -> float:
    if seconds is not None and not seconds > 0:
        raise InputError(f"seconds should be above zero, or None for no end, not {seconds}")
    return np.inf if seconds is None else seconds


class Armrest:
    """A connected armrest, real or emulated. `connect` makes one.

    Every method raises InputError if the board stops answering or refuses.

    Attributes
    ----------
    calibration
        The one given to `connect` or `upload`, or None. It names the coils, and marks poses that
        are far from the calibrated places. The board tracks with its own copy.
    lost_frames
        How many frames the link has lost or damaged since it was opened.

    Examples
    --------
    >>> import kinest
    >>> with kinest.connect("emu://") as board:
    ...     recording = board.record(0.1)
    >>> board.calibration, board.lost_frames
    (None, 0)
    """

    def __init__(self, link: Link, calibration: Calibration | None = None) -> None:
        link.expect("armrest")
        self.link, self.calibration = link, calibration

    @property
    def lost_frames(self) -> int:
        """How many frames the link has lost or damaged since it was opened."""
        return self.link.lost_frames

    def holds(self, calibration: Calibration) -> bool:
        """Tell whether the board is tracking with exactly this calibration.

        Parameters
        ----------
        calibration
            It is compared with the board's by a checksum.

        Returns
        -------
        bool
            False also if the board has none.

        Raises
        ------
        InputError
            The board stops answering.

        Examples
        --------
        >>> import kinest
        >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
        >>> with kinest.connect("emu://") as board:
        ...     board.holds(calibration)
        False
        """
        return protocol.image_crc(self.link) == zlib.crc32(tracker_image(calibration))

    def upload(self, calibration: Calibration, progress: Progress = no_progress) -> None:
        """Store a calibration in the board's flash. The board tracks with it, also after a reset.

        Parameters
        ----------
        calibration
            Of up to eight coils and a receiver of one coil. Several implants must be named by their
            addresses: "1", "2" and so on.
        progress
            Called with the fraction done, from 0 to 1.

        Raises
        ------
        InputError
            The calibration does not suit an armrest, the firmware is of another release, or the
            transfer fails. The board then keeps its earlier calibration.

        Examples
        --------
        >>> import kinest
        >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
        >>> with kinest.connect("emu://") as board:
        ...     board.upload(calibration)
        ...     board.holds(calibration)
        True
        """
        protocol.upload(self.link, calibration, progress)
        self.calibration = calibration

    def drift(self, implant: int | str = 1) -> Drift | None:
        """Ask what the board has learnt of an implant's drift since the calibration.

        It may be called between poses, and loses none.

        Parameters
        ----------
        implant
            Its address, from 1 to 4.

        Returns
        -------
        Drift or None
            One row, at time zero. None if the board is not tracking that implant.

        Raises
        ------
        InputError
            The address is not from 1 to 4, or the board stops answering.

        Examples
        --------
        >>> import kinest
        >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
        >>> with kinest.connect("emu://") as board:
        ...     board.upload(calibration)
        ...     recording = board.record(0.2)
        ...     first, second = board.drift(1), board.drift(2)
        >>> first.coil_gain.shape, second
        ((1, 8), None)
        """
        if str(implant) not in map(str, range(1, IMPLANTS + 1)):
            raise InputError(f"an implant's address is 1 to {IMPLANTS}, not {implant!r}")
        numbers = protocol.read_drift(self.link, int(implant) - 1)
        return None if numbers is None else Drift.of_numbers(np.zeros(1), numbers)

    def blocks(
        self, seconds: float | None = None, *, rig: Rig | None = None, every_s: float = 0.25
    ) -> Iterator[tuple[Recording, Poses]]:
        """Give the readings, and the board's poses for the same rows, in blocks as they arrive.

        Parameters
        ----------
        seconds
            How long to go on, on the board's clock; None for no end.
        rig
            It gives the number of coils; by default the calibration's, or else all eight.
        every_s
            The length of a block, in seconds.

        Yields
        ------
        Recording
            A row for each frame and implant, timed from the first block's first frame.
        Poses
            Without a calibration on the board every pose is lost, and the readings are still good.

        Raises
        ------
        InputError
            `seconds` is not above zero, the rig does not suit an armrest, or the board or all its
            implants stop answering.

        Examples
        --------
        >>> import kinest
        >>> with kinest.connect("emu://") as board:
        ...     for recording, poses in board.blocks(0.2, every_s=0.095):
        ...         print(recording.coils_v.shape, poses.status[0])
        (10, 8) lost
        (10, 8) lost
        """
        if rig is None and self.calibration is not None:
            rig = self.calibration.rig
        if rig is not None:
            protocol.check_rig(rig)
        coils = COILS if rig is None else len(rig.coil)
        block_us = max(round(1e6 * every_s), 1)
        for block, results in protocol.stream(self.link, coils, _duration(seconds), block_us):
            yield block, protocol.poses_of(self.calibration, block, results)

    def poses(
        self, seconds: float | None = None, *, implant: int | str | None = None
    ) -> Iterator[Pose]:
        """Give live poses, 100 a second for each implant, from now on.

        No pose is skipped, so a loop that takes longer than a frame falls behind.

        Parameters
        ----------
        seconds
            How long to go on, on the board's clock; None for no end.
        implant
            An address from 1 to 4, to get that implant's poses alone.

        Yields
        ------
        Pose
            Act only on one that is `valid`.

        Raises
        ------
        InputError
            The board holds no calibration, `seconds` is not above zero, or the board or the implant
            does not answer.

        Examples
        --------
        >>> import kinest
        >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
        >>> with kinest.connect("emu://") as board:
        ...     board.upload(calibration)
        ...     poses = list(board.poses(seconds=0.3, implant=1))
        >>> len(poses), poses[-1].position_m.shape, poses[-1].valid
        (30, (3,), True)
        """
        if not self.link.command("hello")["source"]:
            raise InputError(f"{self.link.url}: the board holds no calibration; upload one")
        heard_s = 0.0
        for time_s, body in protocol.timed_frames(self.link, _duration(seconds)):
            if implant is None or str(implant) == str(body["implant"]):
                heard_s = time_s
                block = protocol.recording_of([body], [time_s], COILS)
                results = protocol.results_of([body])
                yield from _rows(protocol.poses_of(self.calibration, block, results))
            elif time_s - heard_s > SILENT_IMPLANT_S:
                raise InputError(
                    f"{self.link.url}: implant {implant} does not answer; check its address"
                )

    def record(
        self,
        seconds: float | None,
        path: str | Path | None = None,
        *,
        rig: Rig | None = None,
        poses_path: str | Path | None = None,
    ) -> Recording:
        """Record the readings, for `solve`, `track` or `calibrate`.

        Parameters
        ----------
        seconds
            How long, on the board's clock; None for until Ctrl-C, which ends any recording and
            keeps it.
        path
            A new CSV file, which is written as it goes, four times a second.
        rig
            It names the file's coils; by default the calibration's.
        poses_path
            Another new file, for the board's own poses.

        Returns
        -------
        Recording
            A row for each frame and implant: `coils_v` of shape (n, coils), and `gravity_g` of
            shape (n, 2). A missing or clipped reading is NaN.

        Raises
        ------
        InputError
            A file exists already, `path` comes with neither a rig nor a calibration, or the board
            stops answering. The rows that were written are whole.

        Examples
        --------
        >>> import kinest
        >>> rig = kinest.read_rig("kinest-demo/rig.toml")
        >>> with kinest.connect("emu://") as board:
        ...     recording = board.record(0.1, "take.csv", rig=rig)
        >>> recording.coils_v.shape
        (10, 8)
        """
        if rig is None and self.calibration is not None:
            rig = self.calibration.rig
        if path is not None and rig is None:
            raise InputError("a recording's file names the coils; give the rig or a calibration")
        for name in (path, poses_path):
            if name is not None:
                check_new(Path(name))
        blocks = []
        try:
            for block, poses in self.blocks(seconds, rig=rig):
                if path is not None and rig is not None:
                    append_rows(Path(path), recording_columns(block, rig))
                if poses_path is not None:
                    append_rows(Path(poses_path), pose_columns(poses))
                blocks.append(block)
        except KeyboardInterrupt:
            if not blocks:
                raise
        return joined(blocks)

    def check(
        self,
        source: Rig | Calibration | None = None,
        *,
        seconds: float = 3.0,
        progress: Progress = no_progress,
    ) -> Checkup:
        """Measure the clock, the link, the arithmetic, the switching, the frame and each implant.

        Hold the implants in the workspace meanwhile. The stored calibration is left as it is.

        Parameters
        ----------
        source
            The rig or its calibration, to find swapped coils by; by default the calibration given
            to `connect`.
        seconds
            How long to listen, from 0.2 to 600.
        progress
            Called with the fraction done, from 0 to 1.

        Returns
        -------
        Checkup
            `passed`; `findings`, each with `name`, `measured`, `passed` and the likely `cause`; and
            `figures`, the measured numbers under names that give their units.

        Raises
        ------
        InputError
            `seconds` is out of range, the rig does not suit an armrest, or the board stops
            answering. A check that fails raises nothing.

        Examples
        --------
        >>> import kinest
        >>> with kinest.connect("emu://?timed=1") as board:
        ...     checkup = board.check(seconds=0.2)
        >>> checkup.passed, checkup.findings[0].name
        (True, 'clock')
        """
        return check(self.link, source or self.calibration, seconds, progress)


@contextmanager
def connect(url: str, calibration: Calibration | None = None) -> Iterator[Armrest]:
    """Open an armrest, for use in a `with` statement.

    Parameters
    ----------
    url
        A serial port such as "/dev/ttyUSB0" or "COM3", any pyserial URL, or "emu://" for the
        virtual bench, which needs the extra `firmware`. The baud rate is found by trial.
    calibration
        The one that the board holds, if it is known. It is not uploaded.

    Yields
    ------
    Armrest
        Its port is closed at the end of the block.

    Raises
    ------
    InputError
        The port cannot be opened, nothing answers within 10 s, or the board runs another image.

    Examples
    --------
    >>> import kinest
    >>> with kinest.connect("emu://") as board:
    ...     recording = board.record(0.1)
    >>> recording.coils_v.shape, recording.implant[0]
    ((10, 8), '1')
    """
    with open_link(url) as link:
        yield Armrest(link, calibration)
