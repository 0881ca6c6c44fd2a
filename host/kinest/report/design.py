"""Sections about predicted accuracy."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, NullFormatter

from kinest.arrays import Floats, rms
from kinest.posture.design import AccuracyMap
from kinest.posture.studies import Study
from kinest.report.page import BLUE, RED, Section, panels
from kinest.report.poses import scene

MOST_POSES = 20
PREDICTED = "Simulated: every figure on this page is computed from a model of the rig."


def accuracy_maps(maps: Mapping[str, AccuracyMap]) -> Section:
    figure, axes = panels(len(maps), 3, height=3.4, sharex=True, sharey=True)
    every_mm = 1e3 * np.array([found.sigma_position_m for found in maps.values()])
    scale = LogNorm(every_mm.min(), every_mm.max())
    for row, (name, found) in zip(axes.reshape(-1, 3), maps.items(), strict=True):
        levels = found.position_m.shape[2]
        for ax, level in zip(row, (0, levels // 2, levels - 1), strict=True):
            x, y, z = 100 * np.moveaxis(found.position_m[:, :, level], -1, 0)
            sigma_mm = 1e3 * found.sigma_position_m[:, :, level]
            mesh = ax.pcolormesh(x, y, sigma_mm, norm=scale, cmap="viridis_r", shading="gouraud")
            ax.set(title=f"{name}, z = {z[0, 0]:.0f} cm", aspect="equal")
        row[0].set_ylabel("y (cm)")
    for ax in axes[-3:]:
        ax.set_xlabel("x (cm)")
    bar = figure.colorbar(
        mesh, ax=axes, label="position (mm)", ticks=LogLocator(subs=(1, 2, 5)), format="%g"
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    summaries = {name: found.summary() for name, found in maps.items()}
    rows = [
        (
            name,
            f"{1e3 * s['position_rms_m']:.2f}",
            f"{1e3 * s['position_worst_m']:.2f}",
            f"{s['angle_median_deg']:.2f}",
            f"{s['not_ok']:.0%}",
        )
        for name, s in summaries.items()
    ]
    header = ("rig", "RMS (mm)", "worst place (mm)", "median angle (degrees)", "poses not ok")
    text = "The Cramér-Rao bound on one frame's error, as an RMS over orientations."
    return Section("Predicted accuracy", text, figure, rows, header)


def design_sections(maps: Mapping[str, AccuracyMap]) -> list[Section]:
    scenes = [scene(found.calibration, None, f"The {name} rig") for name, found in maps.items()]
    return [accuracy_maps(maps), *scenes]


def study_rows(study: Study) -> list[list[str]]:
    return [
        [
            str(number),
            f"{1e3 * row['position_median_m']:.2f}",
            f"{1e3 * row['position_rms_m']:.2f}",
            f"{1e3 * row['position_bound_m']:.2f}",
            f"{row['angle_rms_deg']:.2f}",
            f"{row['angle_bound_deg']:.2f}",
            str(row["solved"]),
        ]
        for number, row in enumerate(study.rows(), start=1)
    ]


STUDY_HEADER = (
    "pose",
    "median (mm)",
    "RMS (mm)",
    "bound (mm)",
    "RMS (deg)",
    "bound (deg)",
    "solved",
)


def _draw_study(ax: Axes, errors: Floats, bound: Floats, label: str) -> None:
    """`errors` has a row for each pose, and NaN for a trial that was lost."""
    solved = [row[~np.isnan(row)] for row in errors[:MOST_POSES]]
    poses = np.arange(1, len(solved) + 1)
    ax.boxplot(solved, positions=poses, showfliers=False, whis=(5, 95), medianprops={"color": BLUE})
    ax.plot(poses, [rms(row) if len(row) else np.nan for row in solved], "o", c=BLUE, label="RMS")
    ax.plot(poses, bound[:MOST_POSES], "x", c=RED, ms=9, label="bound")
    ax.set(xlabel="pose", ylabel=label, ylim=0)


def study(found: Study) -> Section:
    figure, (position, angle) = panels(1, 2, height=3.2)
    errors_mm, bound_mm = 1e3 * found.position_errors_m, 1e3 * found.position_bound_m
    _draw_study(position, errors_mm, bound_mm, "position error (mm)")
    _draw_study(angle, found.angle_errors_deg, found.angle_bound_deg, "angle error (degrees)")
    position.legend(frameon=False)
    text = (
        "Boxes span the quartiles and whiskers 5% to 95%. The bound is local and for an unbiased "
        "estimate: with much noise, distant poses that fit as well raise the RMS above it, and the "
        "workspace's walls can hold errors below it."
    )
    return Section(
        "Errors beside the Cramér-Rao bound", text, figure, study_rows(found), STUDY_HEADER
    )
