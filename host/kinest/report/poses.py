"""Sections about poses: where they lie, how sure they are, and how wrong."""

from collections import Counter
from collections.abc import Mapping
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import Axes3D

from kinest.arrays import Floats
from kinest.posture.calibration import Calibration
from kinest.posture.fuse import Bones
from kinest.posture.limb import Limb
from kinest.posture.model import built_placement
from kinest.posture.records import Poses, groups, rotation_of
from kinest.posture.score import Score
from kinest.posture.winding import outline
from kinest.report import series
from kinest.report.drift import drift_sections
from kinest.report.page import (
    BLUE,
    GREEN,
    GREY,
    MOST_POINTS,
    ORANGE,
    RED,
    Section,
    every_nth,
    panels,
    plain,
    thinned,
)

MOST_ARROWS, ARROW_CM = 12, 4
VIEWS_DEG = ((22, -25), (55, -65))  # elevation and azimuth

# With fewer `ok` rows than this share, the others are what there is to see.
MOSTLY = 0.8
HEADROOM = 1.15
BANDS_SHOWN_PERCENT = 95


def _draw_rig(ax: Axes3D, calibration: Calibration) -> None:
    for coil, fit in zip(calibration.rig.coil, calibration.coils, strict=True):
        center_m, rotation = built_placement(coil, fit)
        ax.plot(*100 * (center_m + rotation.apply(fit.scale * outline(coil))).T, c=ORANGE, lw=1)
        ax.text(*100 * center_m, plain(coil.name), fontsize=8, ha="center", va="center")
    space = calibration.rig.workspace
    corners = np.array(list(product(*zip(space.min_m, space.max_m, strict=True))))
    for a, b in combinations(corners, 2):
        if np.count_nonzero(a - b) == 1:
            ax.plot(*100 * np.array([a, b]).T, c=GREY, lw=0.6, ls=":")


def scene(calibration: Calibration, poses: Poses | None, title: str = "Coils and path") -> Section:
    text = "The coils (orange) and the workspace (dotted), from two sides."
    if poses is not None:
        text += " The implant's positions are blue, and its axis green."
    poses = poses or Poses(np.empty(0), np.empty((0, 3)), np.empty((0, 4)))
    solved = np.flatnonzero(~np.isnan(poses.position_m[:, 0]))
    shown = solved[every_nth(len(solved), MOST_POINTS)]
    arrows = solved[every_nth(len(solved), MOST_ARROWS)]
    figure = Figure(figsize=(9.6, 4.8))
    figure.subplots_adjust(0.03, 0.06, 0.96, 1, wspace=0.1)
    for index, (elevation, azimuth) in enumerate(VIEWS_DEG, start=1):
        ax: Axes3D = figure.add_subplot(1, 2, index, projection="3d", facecolor="none")
        _draw_rig(ax, calibration)
        ax.plot(*100 * poses.position_m[shown].T, ".", c=BLUE, ms=2.5)
        if len(arrows):
            axes = rotation_of(poses.quaternion[arrows]).apply([0, 0, ARROW_CM])
            ax.quiver(*100 * poses.position_m[arrows].T, *axes.T, color=GREEN, lw=0.9)
        ax.set(xlabel="x (cm)", ylabel="y (cm)", zlabel="z (cm)")
        ax.set_aspect("equal")
        ax.locator_params(nbins=4)
        ax.view_init(elevation, azimuth)
    return Section(title, text, figure)


def statuses(poses: Poses) -> Section:
    assert poses.status is not None
    assert poses.reason is not None
    counts = Counter(zip(poses.status, poses.reason, strict=True)).most_common(20)
    rows = [(status, count, reason) for (status, reason), count in counts]
    return Section("Status", rows=rows, header=("status", "frames", "reason"))


def _trace(ax: Axes, poses: Poses, values: Floats, **style: Any) -> None:
    for rows in groups(poses.implant, len(values)).values():
        rows = rows[thinned(values[rows])]
        ax.plot(poses.time_s[rows], values[rows], lw=1, **style)
        style["label"] = None


def _frame_ok_rows(ax: Axes, poses: Poses, highest: Floats) -> None:
    """Scales the axis from zero for the `ok` rows, since a settling filter's sigma dwarfs them."""
    usual = highest if poses.status is None else highest[poses.status == "ok"]
    usual = usual[np.isfinite(usual)]
    if len(usual) < MOSTLY * len(highest) or not usual.any():
        ax.set_ylim(bottom=0)
    else:
        ax.set_ylim(0, HEADROOM * float(usual.max()))


def traces(poses: Poses) -> Section:
    assert poses.sigma_position_m is not None
    assert poses.sigma_angle_deg is not None
    figure, axes = panels(3, height=1.9, sharex=True)
    for name, values, colour in zip("xyz", poses.position_m.T, (BLUE, ORANGE, GREEN), strict=True):
        _trace(axes[0], poses, 100 * values, c=colour, label=name)
    axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes[0].set(ylabel="position (cm)")
    _trace(axes[1], poses, 1e3 * poses.sigma_position_m, c=BLUE)
    _frame_ok_rows(axes[1], poses, 1e3 * poses.sigma_position_m)
    axes[1].set(ylabel="sigma (mm)")
    _trace(axes[2], poses, poses.sigma_angle_deg, c=BLUE)
    _frame_ok_rows(axes[2], poses, poses.sigma_angle_deg)
    axes[2].set(ylabel="sigma (degrees)", xlabel="time (s)")
    return Section("Position and uncertainty", "Lost frames leave gaps.", figure)


def accuracy_rows(result: Score) -> list[list[str]]:
    summary: Mapping[str, Any] = result.summary()
    rows = []
    for name, unit, factor, shown in (("position", "m", 1e3, "mm"), ("angle", "deg", 1, "degrees")):
        sizes = [f"{factor * summary[f'{name}_{s}_{unit}']:.2f}" for s in ("rms", "median", "max")]
        ratio = summary.get(f"{name}_error_over_sigma")
        rows.append([f"{name} ({shown})", *sizes, "" if ratio is None else f"{ratio:.2f}"])
    return rows


def _draw_errors(ax: Axes, poses: Poses, error: Floats, sigma: Floats | None, scale: float) -> None:
    if sigma is not None:
        rows = thinned(sigma)
        for times in (2, 1):
            band, label = scale * times * sigma[rows], f"{times} sigma"
            time_s, alpha = poses.time_s[rows], 0.3 / times
            ax.fill_between(time_s, band, label=label, color=BLUE, alpha=alpha, lw=0, step="mid")
    rows = thinned(error)
    ok = np.full(len(rows), True) if poses.status is None else poses.status[rows] == "ok"
    for chosen, colour, name in ((rows[ok], "black", "error"), (rows[~ok], RED, "not ok")):
        if len(chosen):
            ax.plot(poses.time_s[chosen], scale * error[chosen], ".", c=colour, ms=3, label=name)
    highest = error
    if sigma is not None and np.isfinite(sigma).any():
        highest = np.fmax(error, 2 * np.nanpercentile(sigma, BANDS_SHOWN_PERCENT))
    _frame_ok_rows(ax, poses, scale * highest)
    # No error may be hidden.
    top = ax.get_ylim()[1]
    above = rows[scale * error[rows] > top]
    if len(above):
        marks = np.full(len(above), top)
        ax.plot(poses.time_s[above], marks, "^", c=RED, ms=4, clip_on=False, label="off the scale")


def errors(result: Score, title: str = "Error", text: str = "", along: str = "time (s)") -> Section:
    poses = result.poses
    figure, axes = panels(2, sharex=True)
    _draw_errors(axes[0], poses, result.position_error_m, poses.sigma_position_m, 1e3)
    axes[0].set(ylabel="position error (mm)")
    _draw_errors(axes[1], poses, result.angle_error_deg, poses.sigma_angle_deg, 1)
    axes[1].set(ylabel="angle error (degrees)")
    axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes[1].set(xlabel=along)
    text += " The bands are the predicted error; where they are honest, error over sigma is near 1."
    header = ("", "RMS", "median", "largest", "RMS of error over sigma")
    return Section(title, text.strip(), figure, accuracy_rows(result), header)


def pose_sections(calibration: Calibration, poses: Poses) -> list[Section]:
    """Of poses that were solved or tracked."""
    drift = drift_sections(poses.drift, calibration.rig.channels)
    return [statuses(poses), scene(calibration, poses), traces(poses), *drift]


def bone_sections(limb: Limb, bones: Bones) -> list[Section]:
    sections = [statuses(bones.poses), traces(bones.poses)]
    names = [segment.name for segment in limb.segments]
    if len(names) > 1:
        # Each frame has a row for each segment, and the first segment has no joint.
        along = ("time (s)", bones.poses.time_s[:: len(names)])
        angles = bones.joint_angle_deg.reshape(-1, len(names))[:, 1:]
        text = "Between each bone's z axis and that of the bone before."
        labels = [f"{before} to {name}\n(degrees)" for before, name in pairwise(names)]
        sections.append(series.traces("Joint angles", text, along, labels, angles))
    return sections
