"""A vehicle with a constant turn rate and speed, seen by a lidar and a radar at the origin."""

from sympy import Abs, Matrix, Piecewise, atan2, cos, sin

from kinest import Model

model = Model("tracking", "A vehicle's position, speed and heading, from lidar and radar.")

push = model.setting("push", 1.0, unit="m/s^2", range=(0, 50))
steer = model.setting("steer", 0.5, unit="rad/s^2", range=(0, 50))
dt = model.time_step(0.05, range=(0, 1))

place = model.state(["x", "y"], sigma=2, unit="m", range=(-1e4, 1e4))
speed = model.state("speed", initial=3, sigma=3, unit="m/s", range=(-100, 100))
yaw = model.state("yaw", sigma=1, angle=True)
turn = model.state("turn", sigma=0.3, unit="rad/s", range=(-5, 5))

ahead, later = Matrix([cos(yaw), sin(yaw)]), yaw + turn * dt
arc = Matrix([sin(later) - sin(yaw), cos(yaw) - cos(later)]) / turn
path = Matrix([Piecewise((arc[i], Abs(turn) > 1e-4), (ahead[i] * dt, True)) for i in (0, 1)])

along, around = model.noise([push**2, steer**2])
model.next(place, place + speed * path + along * dt**2 / 2 * ahead)
model.next(speed, speed + along * dt)
model.next(yaw, later + around * dt**2 / 2)
model.next(turn, turn + around * dt)

distance = place.norm()
lidar = model.signal("lidar", place, variance=0.15**2, unit="m")
reach = model.signal("range", distance, variance=0.3**2, unit="m")
bearing = model.signal("bearing", atan2(place[1], place[0]), variance=0.03**2, angle=True)
model.signal("range_rate", speed * place.dot(ahead) / distance, variance=0.3**2, unit="m/s")

# Whichever sensor speaks first.
model.start(place, lidar)
model.start(place, [reach * cos(bearing), reach * sin(bearing)])
