"""Constant turn rate and velocity, seen by lidar and radar; the textbook form."""

from sympy import Abs, Piecewise, atan2, cos, sin, sqrt

from kinest import Model

model = Model("ctrv")
dt = model.time_step(0.05, range=(0, 1))
x = model.state("x", initial=0.31, sigma=1, range=(-100, 100))
y = model.state("y", initial=0.58, sigma=1, range=(-100, 100))
v = model.state("v", initial=3, sigma=3, range=(-50, 50))
yaw = model.state("yaw", sigma=0.5)
w = model.state("w", sigma=0.3, range=(-3, 3))
a, al = model.noise(1.0), model.noise(0.3)
turning = Abs(w) > 1e-4
model.next(
    x,
    x
    + Piecewise((v / w * (sin(yaw + w * dt) - sin(yaw)), turning), (v * dt * cos(yaw), True))
    + a * dt**2 / 2 * cos(yaw),
)
model.next(
    y,
    y
    + Piecewise((v / w * (cos(yaw) - cos(yaw + w * dt)), turning), (v * dt * sin(yaw), True))
    + a * dt**2 / 2 * sin(yaw),
)
model.next(v, v + a * dt)
model.next(yaw, yaw + w * dt + al * dt**2 / 2)
model.next(w, w + al * dt)
r = sqrt(x**2 + y**2)
model.signal("lx", x, variance=0.15**2)
model.signal("ly", y, variance=0.15**2)
model.signal("rho", r, variance=0.3**2)
model.signal("phi", atan2(y, x), variance=0.03**2, angle=True)
model.signal("rate", v * (x * cos(yaw) + y * sin(yaw)) / r, variance=0.3**2)
