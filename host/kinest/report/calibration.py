"""Sections about a calibration."""

import numpy as np
from matplotlib.colors import ListedColormap

from kinest.arrays import Floats
from kinest.posture.calibrate import CalibrationResult
from kinest.posture.calibration import Calibration, FreeAccuracy
from kinest.posture.coverage import DIRECTIONS, PART_POSES, PARTS, Coverage
from kinest.posture.model import SensingModel, warps_of, workspace_grid
from kinest.posture.recalibrate import RecalibrationResult
from kinest.posture.transmitter import axial_plane, spline_values
from kinest.posture.winding import in_coil_frames
from kinest.report import poses
from kinest.report.page import BLUE, GREY, ORANGE, Section, panels, plain

MOST_COILS = 8  # that get a map each
MARGIN_M = 0.04  # of a warp's map, around the workspace


def coil_table(calibration: Calibration) -> Section:
    rows = [
        (
            coil.name,
            f"{fit.gain:.4g}",
            f"{1e3 * np.linalg.norm(fit.shift_m):.2f}",
            f"{np.degrees(np.linalg.norm(fit.turn_rad)):.2f}",
            f"{100 * (fit.scale - 1):+.1f}",
            f"{1e3 * fit.noise_v:.3g}",
        )
        for coil, fit in zip(calibration.rig.coil, calibration.coils, strict=True)
    ]
    header = ("coil", "gain (V m)", "shift (mm)", "turn (degrees)", "size (%)", "noise (mV)")
    return Section("Coils", "How each built coil differs from the rig file.", None, rows, header)


def _warp_map(calibration: Calibration, coil: int, grid_m: Floats) -> Floats:
    """At each point, what is added to the direction in degrees and to the amplitude in percent."""
    added = np.zeros((len(grid_m), 2))
    for warp in warps_of(calibration, coil):
        added += spline_values(np.array(warp.knots_m), warp.reach_m, np.array(warp.weights), grid_m)
    return added * (180 / np.pi, 100)


def warps(calibration: Calibration) -> Section:
    rig = calibration.rig
    used = [axial_plane(p) for p in in_coil_frames(rig, workspace_grid(rig.workspace, 8))]
    low_m, high_m = np.vstack(used).min(axis=0) - MARGIN_M, np.vstack(used).max(axis=0) + MARGIN_M
    rho, z = np.meshgrid(np.linspace(0, high_m[0], 60), np.linspace(low_m[1], high_m[1], 60))
    grid_m = np.column_stack([rho.ravel(), z.ravel()])
    shown = min(len(rig.coil), MOST_COILS)
    maps = np.array([_warp_map(calibration, coil, grid_m) for coil in range(shown)])
    figure, axes = panels(4, 4, height=1.75, sharex=True, sharey=True)
    for k, label in enumerate(("direction (degrees)", "amplitude (%)")):
        own = axes.reshape(2, MOST_COILS)[k]
        limit = np.abs(maps[..., k]).max() or 1.0
        for i, ax in enumerate(own[:shown]):
            values = maps[i, :, k].reshape(rho.shape)
            style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "shading": "gouraud"}
            mesh = ax.pcolormesh(100 * rho, 100 * z, values, **style)
            ax.plot(*100 * used[i].T, ".", c=GREY, ms=0.6)
            ax.set_title(plain(rig.names[i]), fontsize=9, pad=2)
        for ax in own[shown:]:
            ax.set_axis_off()
        figure.colorbar(mesh, ax=own, label=label)
    figure.supxlabel("distance from the coil's axis (cm)", fontsize=10)
    figure.supylabel("height along the axis (cm)", fontsize=10)
    text = (
        "What the thin-plate splines add to each coil's field, in its axial plane. Dots mark the "
        "workspace; away from the data the splines fade to nothing."
    )
    if len(rig.coil) > MOST_COILS:
        text += " The first eight coils."
    return Section("Field warps", text, figure)


def response(calibration: Calibration, index: int = 0) -> Section:
    angle_deg = np.linspace(0, 180, 91)
    figure, (ax,) = panels(1, height=2.8)
    model = SensingModel(calibration, index)
    name, full_scale_v = model.implant.name, model.implant.response.full_scale_v
    for level, dashes in ((0.1, "-"), (0.6, "--")):
        high_v = np.full(len(angle_deg), level * full_scale_v)
        relative = model.sweep(np.radians(angle_deg), high_v)[:, 0] / high_v
        ax.plot(angle_deg, relative, dashes, c=BLUE, label=f"high end {1e3 * high_v[0]:.0f} mV")
    ax.plot(angle_deg, np.cos(np.radians(angle_deg)), ":", c=GREY, label="cosine law")
    ax.axhline(0, c=GREY, lw=0.5)
    ax.set(xlabel="angle to the field (degrees)", ylabel="reading over high end", xlim=(0, 180))
    ax.legend(frameon=False)
    title = f"Receiver of implant {name}" if name else "Receiver"
    return Section(title, "Its fitted response as it turns in a field.", figure)


def distortion(calibration: Calibration) -> Section:
    """Of a calibration that has metal."""
    rig, space = calibration.rig, calibration.rig.workspace
    x_m, y_m = np.meshgrid(*np.linspace(space.min_m, space.max_m, 30).T[:2])
    middle_m = (space.min_m[2] + space.max_m[2]) / 2
    plane_m = np.column_stack([x_m.ravel(), y_m.ravel(), np.full(x_m.size, middle_m)])
    position_m = np.vstack([plane_m, workspace_grid(space, 8)])
    full_v = SensingModel(calibration).fields(position_m)
    clean_v = SensingModel(calibration.model_copy(update={"metal": None})).fields(position_m)
    percent = 100 * np.linalg.norm(full_v - clean_v, axis=-1) / np.linalg.norm(clean_v, axis=-1)
    in_plane, in_workspace = np.split(percent, [len(plane_m)])
    shown = min(len(rig.coil), MOST_COILS)
    figure, axes = panels(2, 4, height=2.7, sharex=True, sharey=True)
    style = {"cmap": "YlOrBr", "vmin": 0, "vmax": in_plane.max(), "shading": "gouraud"}
    for i, ax in enumerate(axes[:shown]):
        values = in_plane[:, i].reshape(x_m.shape)
        mesh = ax.pcolormesh(100 * x_m, 100 * y_m, values, **style)
        ax.set_title(plain(rig.names[i]), fontsize=9, pad=2)
        ax.set_aspect("equal")
    for ax in axes[shown:]:
        ax.set_axis_off()
    figure.colorbar(mesh, ax=axes, label="share of the coil's own field (%)")
    figure.supxlabel("x (cm)", fontsize=10)
    figure.supylabel("y (cm)", fontsize=10)
    rows = [
        (name, f"{np.median(own):.1f}", f"{own.max():.1f}")
        for name, own in zip(rig.names, in_workspace.T, strict=True)
    ]
    text = (
        "The fields are not those of the coils alone, as happens beside fixed metal. This is what "
        f"the fit adds to each, at z = {100 * middle_m:.0f} cm; the table covers the workspace."
    )
    return Section("Distortion", text, figure, rows, ("coil", "median (%)", "largest (%)"))


def movement(coverage: Coverage, free: FreeAccuracy) -> Section:
    space = coverage.space
    figure, axes = panels(1, 4, height=3.0)
    edges_cm = 100 * np.linspace(space.min_m, space.max_m, PARTS + 1)
    for level, ax in enumerate(axes[:PARTS]):
        counts = coverage.parts[:, :, level].T
        style = {"cmap": ListedColormap([ORANGE, "#cfe5f3"]), "vmin": 0, "vmax": 1, "ec": "white"}
        ax.pcolormesh(edges_cm[:, 0], edges_cm[:, 1], (counts >= PART_POSES).astype(float), **style)
        middles_cm = (edges_cm[1:] + edges_cm[:-1]) / 2
        for (j, i), count in np.ndenumerate(counts):
            ax.text(middles_cm[i, 0], middles_cm[j, 1], count, ha="center", va="center")
        low_cm, high_cm = edges_cm[level : level + 2, 2]
        ax.set_title(f"z from {low_cm:.0f} to {high_cm:.0f} cm", fontsize=10)
        ax.set(xlabel="x (cm)", ylabel="y (cm)" if level == 0 else "")
    colours = [ORANGE if name in coverage.missing_directions else BLUE for name in DIRECTIONS]
    axes[PARTS].barh(DIRECTIONS, coverage.directions, color=colours)
    axes[PARTS].set_title("the axis points", fontsize=10)
    axes[PARTS].set(xlabel="poses")
    rows = [
        ("error over the workspace, by the fit's covariance", f"{1e3 * free.predicted_m:.2f} mm"),
        ("of that, the frame's", f"{1e3 * free.frame_m:.2f} mm"),
        ("the scale's sigma", f"{free.scale:.2%}"),
        ("error by held-out stretches", f"{1e3 * free.stretch_error_m:.2f} mm"),
        ("their misfit over the noise", f"{free.stretch_misfit:.2f}"),
    ]
    text = "Poses in each part of the workspace and in each direction; orange has too few."
    if advice := coverage.advice():
        text += f" To fill it in, {advice}."
    return Section("Free movement", text, figure, rows, ("the calibration's own error", ""))


def sections(result: CalibrationResult, *, with_scene: bool = False) -> list[Section]:
    calibration, held_out, found = result.calibration, result.held_out, []
    if with_scene:
        title = "Coils and known poses" if held_out else "Coils"
        found.append(poses.scene(calibration, held_out.poses if held_out else None, title))
    if result.coverage is not None and calibration.free_movement is not None:
        found.append(movement(result.coverage, calibration.free_movement))
    if held_out is not None:
        text = "Each known pose, solved by a calibration that was fitted without its place."
        if failed := int(np.isnan(held_out.position_error_m).sum()):
            text += f" {failed} could not be solved, and are not in the figures."
        found.append(poses.errors(held_out, "Cross-validated error", text, along="row"))
    if result.rejected:
        rows = [(r.source, r.row, r.hint) for r in result.rejected]
        text = "These rows disagree with all the others."
        found.append(Section("Rows left out", text, None, rows, ("of the", "row", "hint")))
    found.append(coil_table(calibration))
    if calibration.metal is not None:
        found.append(distortion(calibration))
    if any(warps_of(calibration, i) for i in range(len(calibration.coils))):
        found.append(warps(calibration))
    if calibration.rig.receiver.kind == "bion":
        found.append(response(calibration))
    return found


def refit_sections(result: RecalibrationResult) -> list[Section]:
    rows = [
        (
            refit.name,
            "added" if refit.added else "refitted",
            f"{refit.gain_change:+.1%}",
            f"{1e3 * refit.predicted_m:.2f}",
            "; ".join(refit.unseen),
        )
        for refit in result.implants
    ]
    header = ("implant", "", "gain", "error added (mm)", "not seen")
    found = [Section("Implants", "The coils are as they were.", None, rows, header)]
    calibration = result.calibration
    if calibration.rig.receiver.kind == "bion":
        for refit in result.implants:
            found.append(response(calibration, calibration.implant_index(refit.name)))
    return found
