"""How the tracker expects a limb to move.

Position has constant acceleration and attitude a constant rate, in the receiver's own axes, each
driven by white noise whose density follows the movement.
"""

import sympy as sp

from kinest_models.symbolic import Expr, Vector, let

STANDARD_GRAVITY_M_S2 = 9.80665


def rotation_matrix(q: Vector) -> Vector:
    w, v = q[0], sp.Matrix(q[1:])
    cross = sp.Matrix([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])
    return sp.eye(3) + 2 * (w * cross + cross * cross)


def product(p: Vector, q: Vector) -> Vector:
    u, v = sp.Matrix(p[1:]), sp.Matrix(q[1:])
    return sp.Matrix([p[0] * q[0] - u.dot(v), *(p[0] * v + q[0] * u + u.cross(v))])


def turned(q: Vector, half_turn_rad: Vector) -> Vector:
    """After a turn about the body's own axes; exact to the fourth order, with no trigonometry.

    The result is a little off unit length.
    """
    return product(q, sp.Matrix([1 - half_turn_rad.dot(half_turn_rad) / 3, *half_turn_rad]))


def transition(dt: Expr) -> Vector:
    """Of one axis's position, velocity and acceleration. Angle and rate take its upper left."""
    return sp.Matrix([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])


def specific_force(acceleration_m_s2: Vector) -> Vector:
    """In g, along the rig's axes."""
    return acceleration_m_s2 / STANDARD_GRAVITY_M_S2 + sp.Matrix([0, 0, 1])


def noise_densities(
    surprise: Vector, velocity: Vector, rate: Vector, acceleration: Vector
) -> Vector:
    """Of jerk (m^2/s^5) and of angular acceleration (rad^2/s^3).

    A limb that moves fast also changes fast, so each density grows with the squares of the
    motion, and with `surprise`: the density that recent corrections imply. The coefficients suit
    measured upper-arm movements played at one to three times their speed, within a factor of three.
    """
    push2 = let("push2", acceleration.dot(acceleration))
    jerk = 0.01 + 1.2 * surprise[0] + 10 * let("speed2", velocity.dot(velocity)) + 4 * push2
    spin = 0.003 + 0.4 * surprise[1] + 0.35 * let("rate2", rate.dot(rate)) + 0.9 * push2
    return sp.Matrix([jerk, spin])


def adapt(trend: Vector, surprise: Expr, correction: Vector, dt: Expr) -> tuple[Vector, Expr]:
    """The leaky sum of the corrections to a rate, and the noise density that it implies.

    A well-tuned filter's corrections are white, with the variance of its process noise. If they
    keep one direction, the sum grows and shows that the noise is set too low.
    """
    keep, memory = let("keep", 1 / (1 + dt / 0.075)), let("memory", 1 / (1 + dt / 0.025))
    trend = let("trend", keep * trend + correction)
    # (1 - keep^2) / dt, in a form that holds at dt = 0.
    implied = let("implied", let("trend2", trend.dot(trend)) / 3 * keep * (1 + keep) / 0.075)
    return trend, implied + memory * (surprise - implied)
