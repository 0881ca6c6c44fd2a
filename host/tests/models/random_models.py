"""Seeded random models, each made of parts that are hard on 30-bit arithmetic, and their data.

A part declares its states and signals, and returns its inputs and readings by name. Those are
simulated with NumPy, so they owe nothing to the compiler.
"""

import numpy as np
import sympy as sp

from kinest import Model

STEPS = 4000


def decades(rng, low, high):
    return float(10 ** rng.uniform(low, high))


def slow_decay(model, dt, rng, tag, time_s):
    """A decay close to one, towards a large ambient, with an unknown time constant."""
    tau, ambient, gap = time_s[-1] * decades(rng, 1, 3), decades(rng, 1, 5), decades(rng, 0, 2)
    noise = gap * decades(rng, -5, -3)
    span = (-2 * (ambient + gap), 2 * (ambient + gap)) if rng.random() < 0.7 else None
    outside = model.input(f"ambient{tag}", range=span)
    x = model.state(f"x{tag}", initial=ambient + gap, sigma=10 * noise, range=span)
    guess = model.state(f"tau{tag}", initial=0.9 * tau, sigma=0.2 * tau, range=(tau / 50, 50 * tau))
    keep = sp.exp(-dt / guess)
    forms = [outside + (x - outside) * keep, keep * x + (1 - keep) * outside]
    model.next(x, forms[rng.integers(2)], variance=noise**2 * decades(rng, -12, -6))
    model.signal(f"z{tag}", x, variance=noise**2)
    truth = ambient + gap * np.exp(-time_s / tau)
    return {f"ambient{tag}": np.full(STEPS, ambient), f"z{tag}": rng.normal(truth, noise)}


def gauss_markov(model, dt, rng, tag, time_s):
    """A bias whose step and whose noise both hold the difference of an exponential from one."""
    tau = model.setting(f"tau{tag}", time_s[0] * decades(rng, 6, 10), range=(1e-3, 1e12))
    bias = model.state(f"bias{tag}", sigma=1, range=(-100, 100))
    model.next(bias, bias * sp.exp(-dt / tau), variance=1 - sp.exp(-2 * dt / tau))
    model.signal(f"z{tag}", bias, variance=1e-3**2)
    return {f"z{tag}": rng.normal(0.7, 1e-3, STEPS)}


def nearly_straight(model, dt, rng, tag, time_s):
    """A difference of sines over a small turn rate."""
    speed, heading = 1 / time_s[0] * decades(rng, -1, 0), rng.uniform(-3, 3)
    x, y = model.state(f"p{tag}", sigma=1, range=(-1e5, 1e5), shape=2)
    yaw = model.state(f"yaw{tag}", initial=heading, sigma=0.05, angle=bool(rng.integers(2)))
    w = model.state(f"w{tag}", sigma=1e-3 / time_s[0], range=(-1 / time_s[0], 1 / time_s[0]))
    turning, ahead = sp.Abs(w) > decades(rng, -7, -5) / time_s[0], yaw + w * dt
    for place, arc, line in (
        (x, sp.sin(ahead) - sp.sin(yaw), sp.cos(yaw)),
        (y, sp.cos(yaw) - sp.cos(ahead), sp.sin(yaw)),
    ):
        model.next(place, place + speed * sp.Piecewise((arc / w, turning), (dt * line, True)))
    model.next(yaw, ahead)
    model.next(w, w, variance=(1e-5 / time_s[0]) ** 2)
    model.signal(f"z{tag}", [x, y], variance=0.1**2)
    return {
        f"z{tag}_{axis}": rng.normal(speed * time_s * part(heading), 0.1)
        for axis, part in (("x", np.cos), ("y", np.sin))
    }


def far_origin(model, dt, rng, tag, time_s):
    """A state less a large offset, which is a number, a setting or an input."""
    mark, noise = decades(rng, 5, 8), decades(rng, -3.5, -1.5)
    vague, kind = rng.random() < 0.4, rng.integers(4)
    span = (-2 * mark, 2 * mark) if rng.random() < 0.7 else None
    start = {"initial": 0, "sigma": mark} if vague else {"initial": mark + 9, "sigma": 5}
    place = model.state(f"n{tag}", range=span, **start)
    model.next(place, place, variance=noise**2 * decades(rng, -6, -2))
    data = {f"z{tag}": rng.normal(10.123, noise, STEPS)}
    origin = mark
    if kind == 1:
        origin = model.setting(f"mark{tag}", mark, range=span)
    elif kind == 2:
        origin, data[f"mark{tag}"] = model.input(f"mark{tag}", range=span), np.full(STEPS, mark)
    elif kind == 3:
        origin, data[f"z{tag}"] = 0, data[f"z{tag}"] + mark
    model.signal(f"z{tag}", place - origin, variance=noise**2)
    return data


def far_range(model, dt, rng, tag, time_s):
    """Distances to beacons on a map grid."""
    here, noise = np.array([decades(rng, 5, 6), decades(rng, 6, 7)]), decades(rng, -3, -2)
    place = model.state(f"p{tag}", initial=here + 0.05, sigma=0.1, range=(0, 1e7))
    model.next(place, place, variance=noise**2 * 1e-3)
    data = {}
    for k, offset in enumerate(([30.0, 4.0], [-5.0, 20.0])):
        model.signal(f"z{tag}{k}", (place - sp.Matrix(here + offset)).norm(), variance=noise**2)
        data[f"z{tag}{k}"] = rng.normal(np.hypot(*offset), noise, STEPS)
    return data


def large_angle(model, dt, rng, tag, time_s):
    """The sine of a phase that is large and not wrapped."""
    start, rate, noise = (
        decades(rng, 3, 7),
        rng.uniform(0.05, 0.5) / time_s[0],
        decades(rng, -4, -2),
    )
    span = (-1e8, 1e8) if rng.random() < 0.5 else None
    phase = model.state(f"phase{tag}", initial=start + 0.02, sigma=0.05, range=span)
    speed = model.state(f"rate{tag}", initial=rate * 1.001, sigma=rate / 300)
    model.next(phase, phase + speed * dt)
    model.signal(f"z{tag}", [sp.sin(phase), sp.cos(phase)], variance=noise**2)
    return {
        f"z{tag}_{axis}": rng.normal(part(start + rate * time_s), noise)
        for axis, part in (("x", np.sin), ("y", np.cos))
    }


def clock(model, dt, rng, tag, time_s):
    """A frequency that is known to ten digits, less its nominal value."""
    nominal, off = decades(rng, 6, 9), rng.normal() * 1e-2
    lead = model.state(f"lead{tag}", sigma=1)
    frequency = model.state(f"f{tag}", initial=nominal, sigma=0.1, range=(0, 2 * nominal))
    model.rate(lead, frequency - nominal)
    noise = 1e-2 * time_s[-1]
    model.signal(f"z{tag}", lead, variance=noise**2)
    return {f"z{tag}": rng.normal(off * time_s, noise)}


def oscillator(model, dt, rng, tag, time_s):
    """A turn with no process noise, read sharply."""
    rate, noise = rng.uniform(0.01, 0.1) / time_s[0], decades(rng, -6, -4)
    x = model.state(f"x{tag}", sigma=1, range=(-2, 2), shape=2)
    cosine, sine = sp.cos(rate * dt), sp.sin(rate * dt)
    model.next(x, sp.Matrix([[cosine, -sine], [sine, cosine]]) * x)
    model.signal(f"z{tag}", x[0], variance=noise**2)
    return {f"z{tag}": rng.normal(np.cos(rate * time_s), noise)}


def sharp_encoder(model, dt, rng, tag, time_s):
    """A reading far sharper than the prior."""
    noise, gain = decades(rng, -7, -4), rng.choice([1, 0.37])
    x, v = model.state(f"x{tag}", sigma=decades(rng, 2, 4)), model.state(f"v{tag}", sigma=1e3)
    model.rate(x, v)
    model.rate(v, 0, density=noise**2 * decades(rng, -4, 0) / time_s[0] ** 3)
    model.signal(f"z{tag}", gain * x, variance=noise**2)
    return {f"z{tag}": rng.normal(gain * (decades(rng, -2, 2) + 0.01 * time_s), noise)}


def far_table(model, dt, rng, tag, time_s):
    """A table whose points lie far from zero on both axes."""
    x0, y0, noise = decades(rng, 4, 7), decades(rng, 4, 7), decades(rng, -3, -2)
    xs, ys = x0 + np.array([0, 4.1, 10.3]), y0 + np.array([0, 3.7, 12.9])
    x = model.state(f"x{tag}", initial=x0 + 2, sigma=1, range=(xs[0], xs[-1]))
    model.signal(f"z{tag}", model.table(f"curve{tag}", xs, ys, x), variance=noise**2)
    return {f"z{tag}": rng.normal(np.interp(x0 + 2.5, xs, ys), noise, STEPS)}


PARTS = [
    slow_decay,
    gauss_markov,
    nearly_straight,
    far_origin,
    far_range,
    large_angle,
    clock,
    oscillator,
    sharp_encoder,
    far_table,
]


def random_model(seed, parts=3):
    """A model, its signals and its inputs. Seeds in a row go through every part in turn."""
    rng = np.random.default_rng(seed)
    model, step = Model(f"random{seed}"), decades(rng, -3, 0)
    dt, time_s, data = (
        model.time_step(step, range=(0, 2 * step)),
        step * np.arange(1, STEPS + 1),
        {},
    )
    for k in range(parts):
        data |= PARTS[(seed * parts + k) % len(PARTS)](model, dt, rng, "abcdefghi"[k], time_s)
    inputs = [data[each.name] for each in model.inputs if each is not model.step]
    signals = np.column_stack([data[signal.name] for signal in model.signals])
    return model, signals, np.reshape(inputs, (-1, STEPS)).T
