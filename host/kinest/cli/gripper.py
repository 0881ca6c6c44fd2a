"""The micro-gripper's commands."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.common import Group, outcome, progress_bar, with_demo_report, write_report
from kinest.cli.options import (
    choice_option,
    file_argument,
    file_option,
    number_option,
    output_option,
    report_option,
)
from kinest.errors import InputError
from kinest.summaries import Summary, simulated

if TYPE_CHECKING:
    from kinest.filters.health import Arith
    from kinest.instruments.gripper import Device

constants_option = options.set_option("A constant of the gripper in SI units, such as jaw_m.")


def _device(settings: tuple[str, ...]) -> Device:
    from kinest.instruments.gripper import Device

    given, names = options.numbered(settings, "--set"), vars(Device())
    if given.keys() - names.keys():
        raise InputError(f"--set: the gripper's constants are {', '.join(names)}")
    return Device(**given)


@click.group(cls=Group)
def gripper() -> None:
    """Find a sample's stiffness and damping in a micro-gripper.

    \b
    Example:
      kinest gripper demo
    """


@gripper.command()
@options.folder_option("gripper-demo")
@options.seed_option
@outcome
def demo(output: Path, seed: int) -> Summary:
    """Compare the three estimators on simulated grips.

    \b
    Example:
      kinest gripper demo -o gripper-demo
    """
    from kinest.report import gripper as draw
    from kinest.summaries import gripper as summaries
    from kinest.tasks import gripper as tasks

    found = tasks.demo(seed)
    found.write(output)
    title = "Simulated micro-gripper"
    return with_demo_report(summaries.demo(found), output, title, draw.demo(found))


@gripper.command()
@file_argument("data_file", "DATA.csv")
@choice_option(
    "--method",
    ["rls", "gradient", "ekf"],
    "Recursive least squares, the normalised gradient, or an extended Kalman filter.",
)
@number_option("--angle-noise", None, "The angles' noise in radians; measured if not given.")
@number_option("--rate-noise", None, "The rates' noise in rad/s; with it, ekf also uses the rates.")
@number_option(
    "--forget", 1.0, "The forgetting factor of rls; below 1 it follows a changing sample."
)
@choice_option(
    "--drive",
    ["auto", "smooth", "held", "leading"],
    "The torque between two samples: a smooth curve, the earlier one, or the later one. auto keeps "
    "the best fit.",
)
@constants_option
@output_option("HISTORY.csv", "Also write the estimates after every row.", required=False)
@options.arith_option
@options.device_option()
@report_option
@outcome
def estimate(
    data_file: Path,
    method: str,
    angle_noise: float | None,
    rate_noise: float | None,
    forget: float,
    drive: str,
    settings: tuple[str, ...],
    output: Path | None,
    arith: Arith,
    device: str | None,
    report: Path | None,
) -> Summary:
    """Estimate the stiffness k and the damping r from angles and torques.

    DATA.csv has time_s, theta2_rad, theta4_rad, tau2_nm and tau4_nm: each jaw's angle from rest,
    and its torque in N m.

    \b
    Example:
      kinest gripper estimate grip.csv --method ekf --angle-noise 1e-5
    """
    from kinest.files.gripper import read_motion, write_history
    from kinest.instruments.gripper import estimate as find
    from kinest.summaries.gripper import estimated
    from kinest.tasks.engines import gripper_engine

    motion, jaws = read_motion(data_file), _device(settings)
    with (
        gripper_engine(method, arith, device) as engine,
        progress_bar("estimating", data_file) as progress,
    ):
        found = find(
            motion,
            method,
            angle_noise_rad=angle_noise,
            rate_noise_rad_s=rate_noise,
            forget=forget,
            drive=drive,
            device=jaws,
            arith=engine,
            progress=progress,
        )
    if output:
        write_history(output, found)
    if report:
        from kinest.report import gripper as draw

        write_report(report, "Micro-gripper", [draw.estimate(method, found), draw.motion(motion)])
    return estimated(found)


@gripper.command()
@output_option("DATA.csv")
@number_option("--k", 0.05, "The sample's stiffness, in N/m.")
@number_option("--r", 2e-5, "The sample's damping, in N s/m.")
@file_option(
    "--torques", "FILE", "A table of time_s, tau2_nm and tau4_nm; by default a grip with two tones."
)
@number_option("--seconds", 0.1, "The record's length, without --torques.")
@number_option("--rate", 5e4, "Samples a second.")
@number_option(
    "--angle-noise", 0.0, "The angles' noise in radians. With none, it writes rates too."
)
@constants_option
@options.seed_option
@outcome
def simulate(
    output: Path,
    k: float,
    r: float,
    torques: Path | None,
    seconds: float,
    rate: float,
    angle_noise: float,
    settings: tuple[str, ...],
    seed: int,
) -> Summary:
    """Write the simulated motion of the jaws under any torque.

    \b
    Example:
      kinest gripper simulate -o grip.csv --k 0.05 --r 2e-5 --angle-noise 1e-5
    """
    from kinest.files.gripper import read_torques, write_motion
    from kinest.instruments.gripper import simulation

    start_s, end_s = 0.0, seconds
    waveform: simulation.Torques = simulation.squeeze
    if torques:
        times, tau2_nm, tau4_nm = read_torques(torques)
        start_s, end_s, waveform = times[0], times[-1], simulation.joined(times, tau2_nm, tau4_nm)
    time_s = simulation.even_times(start_s, end_s, rate)
    made = simulation.simulate(
        k, r, time_s, waveform, angle_noise_rad=angle_noise, device=_device(settings), seed=seed
    )
    write_motion(output, made, 17, rates=not angle_noise)
    return simulated(f"{len(time_s)} rows", output)
