"""Textbook CTRV with the usual straight-line guard, seen by position only."""

from sympy import Abs, Piecewise, cos, sign, sin

from kinest import Model, at_least

model = Model("ctrv_straight")
dt = model.time_step(0.02, range=(0, 1))
guard = model.setting("guard", 1e-4, range=(1e-7, 1))
yaw_acc = model.setting("yaw_acc", 0.1, range=(0, 10))
x = model.state("x", sigma=1, range=(-5000, 5000))
y = model.state("y", sigma=1, range=(-5000, 5000))
v = model.state("v", initial=30, sigma=1, range=(-60, 60))
yaw = model.state("yaw", initial=2.5, sigma=0.1, range=(-100, 100))
w = model.state("w", sigma=0.05, range=(-3, 3))
a, al = model.noise(0.25), model.noise(yaw_acc**2)
radius, turning = v * sign(w) / at_least(Abs(w), guard), Abs(w) > guard
model.next(
    x, x + Piecewise((radius * (sin(yaw + w * dt) - sin(yaw)), turning), (v * dt * cos(yaw), True))
)
model.next(
    y, y + Piecewise((radius * (cos(yaw) - cos(yaw + w * dt)), turning), (v * dt * sin(yaw), True))
)
model.next(v, v + a * dt)
model.next(yaw, yaw + w * dt + al * dt**2 / 2)
model.next(w, w + al * dt)
model.signal("zx", x, variance=0.15**2)
model.signal("zy", y, variance=0.15**2)
