"""limb fit and limb fuse."""

from __future__ import annotations

from pathlib import Path

import click

from kinest.cli import options
from kinest.cli.common import Group, outcome, write_report
from kinest.cli.options import (
    file_argument,
    flag,
    output_option,
    report_option,
)
from kinest.errors import about
from kinest.summaries import Summary


@click.group(cls=Group)
def limb() -> None:
    """Find bones and joint angles from several implants."""


@limb.command()
@file_argument("poses_file", "POSES.csv")
@file_argument("bones_file", "BONES.csv")
@output_option("LIMB.json", "The limb to write, for `kinest limb fuse`.")
@click.option(
    "--segment",
    "segments",
    multiple=True,
    metavar="NAME=IMPLANT,..",
    help="A segment and its implants; give one for each, from the shoulder outwards. By default "
    "all implants are in one segment.",
)
@flag("--rigid", "Take the implants as fixed to the bone, with no sliding of the muscle.")
@outcome
def fit(
    poses_file: Path, bones_file: Path, output: Path, segments: tuple[str, ...], rigid: bool
) -> Summary:
    """Learn how the implants sit on the bones, and how they slide.

    POSES.csv has the implants' poses, and BONES.csv the bones' true ones at the same times.

    \b
    Example:
      kinest limb fit poses.csv bones.csv --segment upper=1,2 --segment fore=3,4 -o limb.json
    """
    from kinest.files.documents import write_limb
    from kinest.files.posture import read_poses
    from kinest.posture.limb import fit_limb
    from kinest.summaries.posture import limb_fitted

    implants = {
        name: [implant.strip() for implant in text.split(",")]
        for name, text in options.assignments(segments, "--segment").items()
    }
    poses, bones = read_poses(poses_file), read_poses(bones_file)
    with about(poses_file, bones_file):
        fitted = fit_limb(poses, bones, implants or None, deform=not rigid)
    write_limb(output, fitted)
    return limb_fitted(fitted, output)


@limb.command()
@file_argument("limb_file", "LIMB.json")
@file_argument("poses_file", "POSES.csv")
@output_option("BONES.csv", "The bones to write: a row for each frame and segment.")
@report_option
@outcome
def fuse(limb_file: Path, poses_file: Path, output: Path, report: Path | None) -> Summary:
    """Turn implant poses into each segment's bone, with joint angles.

    \b
    Example:
      kinest limb fuse limb.json poses.csv -o bones.csv
    """
    from kinest.files.documents import read_limb
    from kinest.files.posture import read_poses, write_bones
    from kinest.posture.fuse import fuse as combine
    from kinest.summaries.posture import fused

    fitted, poses = read_limb(limb_file), read_poses(poses_file)
    with about(poses_file):
        bones = combine(fitted, poses)
    write_bones(output, bones)
    if report:
        from kinest.report.poses import bone_sections

        write_report(report, f"Bones in {output.name}", bone_sections(fitted, bones))
    return fused(bones, output)
