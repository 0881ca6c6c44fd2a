"""Attitude quaternion and gyro bias from accelerometer and magnetometer, renormalised each step."""

from sympy import Matrix, Quaternion, sqrt

from kinest import Model, at_least

model = Model("imu")
dt = model.time_step(0.0035, range=(0, 0.05))
north = model.setting("north", 0.4, range=(0, 1))
up = model.setting("up", -0.9, range=(-1, 1))
w = [model.input("g" + a, range=(-35, 35)) for a in "xyz"]
q = [model.state("q" + a, initial=float(a == "w"), sigma=0.1, range=(-1.1, 1.1)) for a in "wxyz"]
b = [model.state("b" + a, sigma=0.01, range=(-0.2, 0.2)) for a in "xyz"]
h = [(w[i] - b[i] + model.noise(0.01**2)) * dt / 2 for i in range(3)]
p = (Quaternion(*q) * Quaternion(1, *h)).args
norm = sqrt(at_least(sum(c * c for c in p), 0.25))
for s, c in zip(q, p, strict=True):
    model.next(s, c / norm)
for s in b:
    model.next(s, s, variance=1e-10 * dt)
R = Quaternion(*q, norm=1).to_rotation_matrix()
for a, g, m in zip("xyz", R.T * Matrix([0, 0, 9.81]), R.T * Matrix([0, north, up]), strict=True):
    model.signal("a" + a, g, variance=3.0**2)
    model.signal("m" + a, m, variance=0.3**2)
