"""A calibration: the rig and all that was fitted to it. Nothing else is needed to solve."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from kinest.errors import InputError
from kinest.posture.rig import Rig, Triple, Workspace
from kinest.schema import Number, Positive, Record

Pair = tuple[Number, Number]
Sigma = Annotated[Number, Field(ge=0)]
FORMAT: Literal[2] = 2
MOST_IMPLANTS = 4
CORRECTION_TERMS = 100
ZERO = (0.0, 0.0, 0.0)


class Warp(Record):
    """Thin-plate splines of the field's direction (radians) and log amplitude."""

    knots_m: tuple[Pair, ...] = Field(min_length=1, max_length=1000)  # radial, axial
    reach_m: Positive
    weights: tuple[Pair, ...]  # per knot, then for 1, radial and axial

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if len(self.weights) != len(self.knots_m) + 3:
            raise ValueError("a warp needs one row of weights per knot, and three more")
        return self


class CoilFit(Record):
    """How a built coil differs from its drawing."""

    gain: Number  # volts per unit of field; negative if wired backwards
    noise_v: Positive
    shift_m: Triple = ZERO
    turn_rad: Triple = ZERO  # rotation vector in the coil's own frame
    scale: Positive = 1.0
    warp: Warp | None = None


class Metal(Record):
    """What fixed metal adds to each coil's field, as magnetic charges around the calibrated region.

    It counts in full within `region`, and fades to nothing at `fade_m` beyond. A coil's gain
    multiplies it too.
    """

    region: Workspace
    fade_m: Positive
    sources_m: tuple[Triple, ...] = Field(min_length=1, max_length=2000)
    strengths: tuple[tuple[Number, ...], ...]  # per coil and source

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if any(len(row) != len(self.sources_m) for row in self.strengths):
            raise ValueError("the metal needs one strength per source for each coil")
        return self


class Response(Record):
    """The BION's response; the defaults are the cosine law."""

    mu: Triple = (1.0, 0.0, 0.0)  # polynomial in the high-end voltage over full_scale_v
    a: Number = 1.0
    b: Number = 0.0
    full_scale_v: Positive = 1.0


class Accelerometer(Record):
    matrix: tuple[Triple, Triple] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0))
    offset_g: Pair = (0.0, 0.0)
    noise_g: tuple[Positive, Positive]


class ReceiverCoilFit(Record):
    """How one of a receiver's several coils differs from its drawing."""

    gain: Number = 1.0  # negative if wired backwards
    shift_m: Triple = ZERO
    tilt_rad: Pair = (0.0, 0.0)  # in the coil's own frame


class Implant(Record):
    """The receiver coil's mounting in the implant's frame, its response, and the accelerometer."""

    name: str = ""  # as in the column `implant`; without a name it serves for any
    gain: Positive = 1.0
    offset_m: Triple = ZERO
    tilt_rad: Pair = (0.0, 0.0)
    response: Response = Response()
    accelerometer: Accelerometer | None = None
    size_offset_v: Number = 0.0  # added to each reading's size; a detector's dead zone is negative
    # The sigmas of position and of angle that a recalibration could not remove.
    doubt_m: Sigma = 0.0
    doubt_rad: Sigma = 0.0
    coils: tuple[ReceiverCoilFit, ...] = ()  # one for each of the rig's receiver coils, or none
    # Of the position, then the attitude: one row for each term of pose_correction.terms.
    pose_correction: tuple[tuple[Number, Number, Number, Number, Number, Number], ...] = ()
    # The factors by which that correction narrows the sigmas of position and of angle.
    corrected_sigmas: tuple[Positive, Positive] = (1.0, 1.0)


class ModelNoise(Record):
    """Errors that are not electrical noise, each as one sigma per axis."""

    amplitude: Sigma = 0.0
    direction_rad: Sigma = 0.0
    fixture_m: Sigma = 0.0
    fixture_rad: Sigma = 0.0


class ErrorMap(Record):
    """The calibration's own error beyond its `noise`, on an even grid over the workspace.

    Each list runs through z fastest, then y, then x.
    """

    nodes: int = Field(ge=2, le=32, strict=True)  # along each axis
    field: tuple[Sigma, ...]  # the fields' relative error, which shows in a frame's residuals
    # Errors that move the pose and leave no residual, such as one of the rig's frame.
    position_m: tuple[Sigma, ...]
    angle_rad: tuple[Sigma, ...]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if {len(self.field), len(self.position_m), len(self.angle_rad)} != {self.nodes**3}:
            raise ValueError(f"an error map of {self.nodes} nodes needs {self.nodes**3} values")
        return self


class Accuracy(Record):
    """Errors at known poses that were held out of the fit. `unsolved` ones are not among them."""

    poses: int
    folds: int
    unsolved: int
    position_rms_m: Sigma
    position_median_m: Sigma
    position_max_m: Sigma
    angle_rms_deg: Sigma
    angle_median_deg: Sigma


class FreeAccuracy(Record):
    """How well a fit to free movement holds. Lengths are RMS; none includes a frame's noise."""

    frames: int = Field(ge=0)  # unknown poses, each drawn from a tenth of a second
    stretch_misfit: Sigma  # chi-square per spare reading, on stretches held out of the fit
    stretch_error_m: Sigma  # from how far those stretches move when they are held out
    predicted_m: Sigma  # over the workspace, from the fit's covariance
    frame_m: Sigma  # the part of that which a rigid move would take away
    scale: Sigma  # relative


class Calibration(Record):
    """A rig and all that was fitted to it. Nothing else is needed to solve or to track.

    `calibrate` makes one, and `write_calibration` and `read_calibration` store it.

    Attributes
    ----------
    format
        The file format's number.
    rig
        The rig as drawn.
    coils
        For each transmitter: its gain, its noise in volts, and how it differs from the drawing.
    shared_warp
        The distortion that all the coils' fields share, if one was fitted.
    implants
        For each of up to four implants: its gain, mounting, response and accelerometer.
    noise
        The errors of the model and of the fixture, as sigmas.
    calibrated_region
        The box around the poses that were fitted. Far outside it, poses are `degraded`.
    cross_validation
        The errors at known poses that were held out of the fit, if there were any.
    metal
        The field that fixed metal adds, if any was found.
    error_map
        The fit's own uncertainty over the workspace, which is part of each pose's sigma.
    free_movement
        The accuracy of a fit to free movement, if there was any.

    Raises
    ------
    ValueError
        Its parts do not match the rig.

    Examples
    --------
    >>> import kinest
    >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
    >>> len(calibration.coils), calibration.has_gravity, calibration.cross_validation.poses
    (8, True, 6)
    """

    format: Literal[1, 2]
    rig: Rig
    coils: tuple[CoilFit, ...]
    shared_warp: Warp | None = None
    implants: tuple[Implant, ...] = Field((Implant(),), min_length=1, max_length=MOST_IMPLANTS)
    noise: ModelNoise = ModelNoise()
    calibrated_region: Workspace | None = None
    cross_validation: Accuracy | None = None
    metal: Metal | None = None
    error_map: ErrorMap | None = None
    free_movement: FreeAccuracy | None = None

    @model_validator(mode="after")
    def _matches_rig(self) -> Self:
        if len(self.coils) != len(self.rig.coil):
            raise ValueError(f"{len(self.coils)} fitted coils for a rig of {len(self.rig.coil)}")
        if self.metal is not None and len(self.metal.strengths) != len(self.coils):
            raise ValueError("the metal needs one row of strengths for each coil")
        if any(len(i.coils) not in (0, len(self.rig.receiver.coil)) for i in self.implants):
            raise ValueError("an implant's `coils` should be those of the rig's receiver")
        if any(len(i.pose_correction) not in (0, CORRECTION_TERMS) for i in self.implants):
            raise ValueError(f"a pose correction needs {CORRECTION_TERMS} rows")
        return self

    @property
    def has_gravity(self) -> bool:
        """Whether every implant has a calibrated accelerometer."""
        return all(implant.accelerometer for implant in self.implants)

    def implant_index(self, label: str) -> int:
        """Find which of `implants` took the readings that have a label.

        An implant without a name serves for any label that no other has.

        Parameters
        ----------
        label
            As in a recording's column `implant`; empty if there is no such column.

        Returns
        -------
        int
            An index into `implants`.

        Raises
        ------
        InputError
            No implant has this label.

        Examples
        --------
        >>> import kinest
        >>> kinest.read_calibration("kinest-demo/cal.json").implant_index("")
        0
        """
        names = [implant.name for implant in self.implants]
        if len(names) == 1 and "" in (label, names[0]):
            return 0
        if label not in names and "" in names:
            return names.index("")
        if label not in names:
            fault = f"there is no implant {label!r}" if label else "a column `implant` is needed"
            raise InputError(f"{fault}: the calibration is of the implants {', '.join(names)}")
        return names.index(label)
