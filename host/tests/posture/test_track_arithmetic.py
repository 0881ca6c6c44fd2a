"""The tracker's fractions: their functions, and that their units follow any rig."""

import numpy as np
import pytest
from benchmarks import cortex, tracker
from scipy.spatial.transform import Rotation

import kinest
from kinest.arrays import rms
from kinest.posture import simulate
from kinest.posture.calibration import Response
from kinest.posture.tracking.image import tracker_image
from workshop import drawing, wxyz

pytestmark = pytest.mark.native

ONE = 2**28
FUNCTIONS = """
#include "track_fraction_fixed.h"
frac sine(frac a); frac sine(frac a) { return frac_sin(a); }
frac cosine(frac a); frac cosine(frac a) { return frac_cos(a); }
frac angle(frac s, frac c); frac angle(frac s, frac c) { return frac_angle(s, c); }
void root(kin_num *a); void root(kin_num *a) { *a = quick_rsqrt(*a); }
"""


@pytest.fixture(scope="module", params=["M4", "M0"])
def core(request):
    if cortex.gcc_version() is None:
        pytest.skip("arm-none-eabi-gcc is not installed")
    entries = ["sine", "cosine", "angle", "root"]
    code = cortex.cross_compile(tracker.sources(FUNCTIONS), "main.c", entries, request.param)
    return cortex.Core(code, request.param)


def called(core, name, *fractions):
    words = np.rint(np.column_stack(fractions) * ONE).astype(np.int32).view(np.uint32).tolist()
    return np.array([core.call(name, *row) for row in words], np.uint32).view(np.int32) / ONE


@pytest.mark.board
def test_trigonometry_is_within_a_millionth(core):
    angles = np.r_[np.linspace(-7.99, 7.99, 500), np.pi / 2 * np.arange(-5, 6)]
    np.testing.assert_allclose(called(core, "sine", angles), np.sin(angles), atol=1e-6, rtol=0)
    np.testing.assert_allclose(called(core, "cosine", angles), np.cos(angles), atol=1e-6, rtol=0)
    angles = np.linspace(0, np.pi, 401)
    found = called(core, "angle", np.sin(angles), np.cos(angles))
    np.testing.assert_allclose(found, angles, atol=1e-6, rtol=0)


@pytest.mark.board
def test_the_quick_root_has_26_bits(core):
    values = np.r_[np.geomspace(1e-30, 1e30, 500), 1, 2, 4, 2 - 2**-29, 4 - 2**-28]
    packed = cortex.pack(values, fixed=True)
    first = core.put(packed)
    for k in range(len(values)):
        core.call("root", first + 8 * k)
    found = cortex.unpack(core.get(first, len(packed)), fixed=True)
    np.testing.assert_allclose(found, cortex.unpack(packed, fixed=True) ** -0.5, rtol=2**-26)


def resized(rig, size):
    def scaled(record, *names):
        lengths = {name: np.multiply(getattr(record, name), size).tolist() for name in names}
        return record.model_dump() | lengths

    return kinest.Rig(
        format=1,
        workspace=scaled(rig.workspace, "min_m", "max_m"),
        receiver=rig.receiver,
        coil=[scaled(coil, "center_m", "radius_m", "pitch_m") for coil in rig.coil],
    )


def swayed(size=1.0, volts=1.0, noise=1.0, rate_hz=100, sway_hz=0.3, kind="bion", coils=8):
    built = simulate.nominal(resized(drawing(coils, kind), size))
    fits = [
        fit.model_copy(update={"gain": fit.gain * volts, "noise_v": fit.noise_v * volts * noise})
        for fit in built.coils
    ]
    built = built.model_copy(update={"coils": tuple(fits)})
    time_s = np.arange(400) / rate_hz
    sway = np.sin(2 * np.pi * sway_hz * np.outer(time_s, [1, 0.7, 1.3]))
    turned = wxyz(Rotation.from_rotvec(np.add([0.9, 0.3, 0], 0.4 * sway[:, ::-1])))
    path = kinest.Poses(time_s, size * np.add([0, 0, 0.18], 0.04 * sway), turned)
    return built, *kinest.simulate(built, path)


# In the last two the noise is so low that the tables' own error shows.
@pytest.mark.parametrize(
    ("case", "most_sigmas"),
    [
        ({"size": 0.2}, 0.03),
        ({"volts": 1e-4, "kind": "ideal"}, 0.03),
        ({"volts": 100, "kind": "ideal"}, 0.03),
        ({"rate_hz": 10, "sway_hz": 0.1}, 0.03),
        ({"rate_hz": 5000}, 0.03),
        ({"coils": 32}, 0.03),
        ({"size": 8, "noise": 0.05, "sway_hz": 0.1}, 0.3),
        ({"noise": 0.01}, 0.3),
    ],
    ids=str,
)
def test_fixed_point_follows_float64_on_any_scale(case, most_sigmas):
    built, recording, truth = swayed(**case)
    fixed, exact = (kinest.track(built, recording, arith=a) for a in ("fixed", "float"))
    settled = slice(40, None)
    assert list(fixed.status[settled]) == list(exact.status[settled])
    apart_m = np.linalg.norm(fixed.position_m - exact.position_m, axis=1)
    assert (apart_m / exact.sigma_position_m)[settled].max() < most_sigmas
    sigma_ratio = (fixed.sigma_position_m / exact.sigma_position_m)[settled]
    assert np.median(np.abs(sigma_ratio - 1)) < most_sigmas
    error_m = kinest.score(fixed, truth).position_error_m
    assert rms((error_m / fixed.sigma_position_m)[settled]) < 1.4


@pytest.mark.parametrize("side", [1, -1])
def test_a_receiver_on_a_coils_axis_and_along_its_field_is_tracked(side):
    rig = drawing()
    below = rig.coil[0].model_copy(update={"center_m": (0.0, 0.0, 0.0), "axis": (0.0, 0.0, 1.0)})
    built = simulate.nominal(rig.model_copy(update={"coil": (below, *rig.coil[1:])}))
    quaternion = [1, 0, 0, 0] if side == 1 else [0, 1, 0, 0]
    path = kinest.Poses(
        np.arange(100) / 100, np.tile([0, 0, 0.15], (100, 1)), np.tile(quaternion, (100, 1))
    )
    recording, truth = kinest.simulate(built, path)
    found = kinest.score(kinest.track(built, recording, start=truth), truth)
    assert set(found.poses.status[10:]) == {"ok"}
    assert (found.position_error_m < 4 * found.poses.sigma_position_m)[10:].all()
    exact = kinest.track(built, recording, start=truth, arith="float")
    np.testing.assert_allclose(found.poses.position_m[10:], exact.position_m[10:], atol=2e-5)


@pytest.mark.parametrize("response", [Response(mu=(0.6, -3, 2)), Response(a=2.5)])
def test_a_response_that_fractions_cannot_hold_is_refused(response):
    built = simulate.nominal(drawing())
    implant = built.implants[0].model_copy(update={"response": response})
    odd = built.model_copy(update={"implants": (implant,)})
    with pytest.raises(kinest.InputError, match="--arith float"):
        tracker_image(odd)
    assert tracker_image(odd, "float")
