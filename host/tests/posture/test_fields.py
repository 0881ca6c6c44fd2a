import os

import magpylib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kinest_cext
from kinest.posture import simulate
from kinest.posture.calibration import Response
from kinest.posture.fit.basis import thin_plate_basis
from kinest.posture.model import SensingModel, pose_array
from kinest.posture.rig import PolylineCoil, RoundCoil
from kinest.posture.transmitter import Transmitter, plain_table
from kinest.posture.winding import placement, turns_of, winding
from workshop import drawing, thick_coil_field

pytestmark = pytest.mark.native

PAPERS_COIL = RoundCoil(
    name="c", center_m=(0, 0, 0), axis=(0, 0, 1), radius_m=0.055, turns=18, layers=2, pitch_m=0.002
)
SQUARE_M = [(0.05, 0.05, 0), (-0.05, 0.05, 0), (-0.05, -0.05, 0), (0.05, -0.05, 0), (0.05, 0.05, 0)]
POINTS_M = np.random.default_rng(0).uniform(-0.3, 0.3, (2000, 3))


def worst_error(field, expected):
    return np.max(np.linalg.norm(field - expected, axis=1) / np.linalg.norm(expected, axis=1))


def papers_field(points_m):
    return thick_coil_field(0.055, np.arange(-4, 5) * 0.002, 2, 0.002, points_m)


def field_of(coil, points_m):
    center_m, rotation = placement(coil)
    local_m = rotation.inv().apply(np.subtract(points_m, center_m))
    return rotation.apply(Transmitter(winding(coil)).jets(local_m)[..., 0])


def test_sanitized_runs_load_the_sanitized_build():
    assert ("sanitize" in kinest_cext.__file__) == ("KINEST_SANITIZED" in os.environ)


def test_thick_coil_agrees_with_magpylib():
    points_m = np.vstack([POINTS_M, POINTS_M / 4])
    assert worst_error(field_of(PAPERS_COIL, points_m), papers_field(points_m)) < 1e-9


def test_table_agrees_with_magpylib_near_far_and_on_the_axis():
    wire = winding(PAPERS_COIL)
    points_m = np.vstack([POINTS_M, POINTS_M / 4, POINTS_M * 3, POINTS_M * (0, 0, 1)])
    field = Transmitter(wire, table=plain_table(wire, 0.6)).jets(points_m)[..., 0]
    # The lower bound shows that the table was used.
    assert 1e-8 < worst_error(field, papers_field(points_m)) < 1e-4


def test_tilted_polyline_agrees_with_magpylib():
    vertices_m = np.random.default_rng(1).normal(0.02, 0.04, (30, 3))
    peer = magpylib.current.Polyline(current=1, vertices=vertices_m)
    field = field_of(PolylineCoil(name="c", vertices_m=vertices_m.tolist()), POINTS_M)
    assert worst_error(field, 4 * np.pi * peer.getH(POINTS_M)) < 1e-9


def test_dipole_agrees_with_magpylib():
    axis = np.array([0.6, 0, 0.8])
    coil = RoundCoil(
        name="c", center_m=(0, 0.1, 0), axis=tuple(axis), radius_m=0.01, turns=5, model="dipole"
    )
    peer = magpylib.misc.Dipole(moment=5 * np.pi * 0.01**2 * axis, position=(0, 0.1, 0))
    assert worst_error(field_of(coil, POINTS_M), 4 * np.pi * peer.getH(POINTS_M)) < 1e-9


def test_loop_on_its_axis_matches_the_textbook_value_and_gradient():
    radius_m, z = 0.05, 0.08
    coil = RoundCoil(name="c", center_m=(0, 0, 0), axis=(0, 0, 1), radius_m=radius_m, turns=1)
    axial = 2 * np.pi * radius_m**2 / (radius_m**2 + z**2) ** 1.5
    slope = -3 * z * axial / (radius_m**2 + z**2)
    expected = np.column_stack([(0, 0, axial), np.diag([-slope / 2, -slope / 2, slope])])
    np.testing.assert_allclose(Transmitter(winding(coil)).jets([0, 0, z])[0], expected, 1e-9)


@pytest.mark.parametrize(
    ("coil", "points_m"),
    [
        (PAPERS_COIL, [(0, 0, 0), (0.055, 0, 0), (0, 0.057, 0.002), (0, 0, 1e6)]),
        (PAPERS_COIL.model_copy(update={"model": "dipole"}), [(0, 0, 0)]),
        (PolylineCoil(name="c", vertices_m=SQUARE_M), [*SQUARE_M, (0, 0.05, 0), (0.2, 0.05, 0)]),
    ],
)
def test_axis_wire_and_corners_give_finite_fields_and_gradients(coil, points_m):
    assert np.isfinite(Transmitter(winding(coil)).jets(np.array(points_m))).all()


def test_repeated_vertices_change_nothing():
    doubled = PolylineCoil(name="c", vertices_m=np.repeat(SQUARE_M, 2, axis=0).tolist())
    # The field at the centre of a square of side a is 8 sqrt(2) / a.
    np.testing.assert_allclose(
        field_of(doubled, [(0, 0, 0)]), [(0, 0, 8 * 2**0.5 / 0.1)], atol=1e-9
    )


def test_left_over_turns_go_to_the_inner_layers():
    turns = turns_of(PAPERS_COIL.model_copy(update={"turns": 5}))
    expected = [(55, -2), (55, 0), (55, 2), (57, -1), (57, 1)]
    np.testing.assert_allclose(1e3 * turns, expected)


def test_bion_gives_the_papers_two_ends():
    drawn = simulate.nominal(drawing())
    implant = drawn.implants[0].model_copy(update={"response": Response(mu=(0.567, 0, 0), b=0.2)})
    model = SensingModel(drawn.model_copy(update={"implants": (implant,)}))
    rows = model.sweep(np.array([0, np.pi]), np.full(2, 0.374))
    np.testing.assert_allclose(rows[:, 0], [0.212, -0.374], atol=1e-4)
    assert np.isfinite(rows).all()


def test_accelerometer_reads_plus_one_pointing_up():
    x_up = Rotation.from_euler("y", [[-90]], degrees=True)
    readings = SensingModel(simulate.nominal(drawing())).predict(pose_array([(0, 0, 0.2)], x_up))
    np.testing.assert_allclose(readings["value"][0, -2:], [1, 0], atol=1e-12)


@pytest.mark.parametrize("for_solving", [False, True])
@pytest.mark.parametrize("shape", ["round", "polyline"])
def test_pose_slopes_match_finite_differences(for_solving, shape):
    rng, rig = np.random.default_rng(3), drawing()
    if shape == "polyline":
        coils = [
            PolylineCoil(name=c.name, vertices_m=np.add(SQUARE_M, c.center_m).tolist())
            for c in rig.coil
        ]
        rig = rig.model_copy(update={"coil": tuple(coils)})
    model = SensingModel(simulate.imperfect(rig, rng), for_solving=for_solving)
    position_m = rng.uniform(rig.workspace.min_m, rig.workspace.max_m, (40, 3))
    rotation = Rotation.from_quat(rng.normal(size=(40, 4)))

    def at(step):
        poses = pose_array(position_m + step[:3], rotation * Rotation.from_rotvec(step[3:]))
        return model.predict(poses)

    numeric = [(at(step)["value"] - at(-step)["value"]) / 2e-6 for step in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(at(np.zeros(6))["slope"], np.stack(numeric, -1), 1e-5, 1e-7)


def test_solvers_tables_hold_the_warps():
    rng = np.random.default_rng(4)
    built = simulate.imperfect(drawing(), rng)
    space = built.rig.workspace
    poses = pose_array(rng.uniform(space.min_m, space.max_m, (500, 3)), Rotation.identity(500))
    fast = SensingModel(built, for_solving=True)
    assert all(t.c.table.holds_warp for t in fast.transmitters)
    exact = SensingModel(built).predict(poses)["value"]
    assert worst_error(fast.predict(poses)["value"][:, :8], exact[:, :8]) < 5e-4


def test_spline_follows_its_data_and_is_zero_far_from_them():
    planes_m = np.random.default_rng(5).uniform(0.1, 0.3, (300, 2))
    values = np.sin(10 * planes_m[:, 0]) + planes_m[:, 1]
    basis = thin_plate_basis(planes_m, 40)
    coefficients = np.linalg.lstsq(basis.at(planes_m), values)[0]
    assert np.abs(basis.at(planes_m) @ coefficients - values).max() < 0.02
    assert (basis.at(np.array([(0.6, 0.2), (0.2, -0.2)])) == 0).all()
