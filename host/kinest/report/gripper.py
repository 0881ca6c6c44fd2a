"""Sections about a micro-gripper."""

from collections.abc import Mapping

import numpy as np

from kinest.instruments.gripper.comparison import Trial
from kinest.instruments.gripper.device import Motion
from kinest.instruments.gripper.estimation import Estimate
from kinest.report.page import BLUE, GREEN, ORANGE, Section, legend, legend_beside, panels, trace
from kinest.report.series import traces
from kinest.tasks.gripper import Demo

LABELS = ("k (N/m)", "r (N s/m)")


def motion(record: Motion) -> Section:
    figure, (angles, torques) = panels(2, height=1.8, sharex=True)
    for jaw, angle, torque, colour in (
        (2, record.theta2_rad, record.tau2_nm, BLUE),
        (4, record.theta4_rad, record.tau4_nm, ORANGE),
    ):
        trace(angles, record.time_s, 1e3 * angle, colour, lw=0.8, label=f"jaw {jaw}")
        trace(torques, record.time_s, 1e9 * torque, colour, lw=0.8)
    angles.set(ylabel="angle (mrad)")
    torques.set(ylabel="torque (nN m)", xlabel="time (s)")
    legend_beside(angles)
    return Section("Motion", "", figure)


def convergence(runs: Mapping[str, Trial]) -> Section:
    figure, axes = panels(2, len(runs), height=2.3, sharex=True, sharey=True)
    colours = {"rls": BLUE, "gradient": ORANGE, "ekf": GREEN}
    for column, (title, trial) in enumerate(runs.items()):
        axes[column].set_title(title)
        for i, ax in enumerate(axes[column :: len(runs)]):
            for name, found in trial.estimates.items():
                error = np.abs(found.history[:, i] / trial.truth[i] - 1)
                trace(ax, 1e3 * found.time_s, error, colours[name], lw=0.8, label=name)
            ax.set(yscale="log", ylim=(1e-8, 1e2), xlabel="time (ms)" if i else "")
            ax.set_ylabel(f"relative error of {'kr'[i]}" if column == 0 else "")
    legend(axes[len(runs) - 1])
    return Section("Convergence", "In fixed point.", figure)


def estimate(method: str, found: Estimate) -> Section:
    text = " ".join(["With two-sigma bands.", *found.warnings])
    along = ("time (s)", found.time_s)
    return traces(method, text, along, LABELS, found.history, found.history_sigma)


def demo(found: Demo) -> list[Section]:
    header, *rows = found.error_table()
    sections = [
        Section("Estimates", rows=rows, header=header),
        convergence(found.trials),
        motion(found.trials["noisy"].motion),
    ]
    for number, run in enumerate(found.thesis_runs, start=1):
        title, along = f"The thesis's EKF run {number}", ("time (s)", run.time_s)
        text = f"With {run.read} read, k = {run.k:g} and r = {run.r:g}. "
        text += "The sigmas are far above both."
        sections.append(traces(title, text, along, LABELS, run.history, run.sigmas))
    return sections
