"""Attitude from a gyroscope, an accelerometer and a magnetometer. The world is east, north, up."""

from sympy import Matrix

from kinest import Model

model = Model("attitude", "An IMU's attitude and gyroscope bias.")

# Noise densities, so that they suit any sampling rate. The sensors err more while they turn.
gyro_noise = model.setting("gyro_noise", 3e-4, unit="rad/s^0.5", range=(0, 1))
gyro_scale = model.setting("gyro_scale", 1e-3, unit="s^0.5", range=(0, 1))
compass_noise = model.setting("compass_noise", 0.03, unit="s^0.5", range=(1e-4, 10))
sway = model.setting("sway", 0.1, unit="m/s^0.5", range=(1e-3, 100))

dt = model.time_step(0.0035, range=(0, 0.1))
gyro = model.input("gyro", unit="rad/s", range=(-70, 70), shape=3)
acc = model.input("acc", unit="m/s^2", range=(-320, 320), shape=3)

velocity = model.state("velocity", sigma=0.5, unit="m/s", range=(-200, 200), shape=2)
attitude = model.rotation("attitude", sigma=0.3)
bias = model.state("bias", sigma=0.01, unit="rad/s", range=(-0.5, 0.5), shape=3)
north, up = model.state(["north", "up"], sigma=5, unit="uT", range=(-500, 500))

spin2, per_second = gyro.dot(gyro), 1 / (dt + 1e-6)
model.turn(attitude, (gyro - bias) * dt, variance=(gyro_noise**2 + gyro_scale**2 * spin2) * dt)
model.next(bias, bias, variance=1e-9 * dt)

# A tilt leaks gravity into the level velocity, which a hand-held or worn sensor keeps near zero.
model.next(velocity, velocity + (attitude * acc)[:2, :] * dt, variance=0.02**2 * dt)
model.constraint("stays", velocity, variance=sway**2 * per_second)


def compass_variance(mag):
    """Near iron the field's strength or dip is off, and then its heading counts for little."""
    seen = attitude * mag
    odd2 = (seen[:2, :].norm() - north) ** 2 + (seen[2] - up) ** 2
    return ((compass_noise**2 + 0.04**2 * spin2) * (north**2 + up**2) + 0.3 * odd2**2) * per_second


field = attitude.T * Matrix([0, north, up])
mag = model.signal("mag", field, variance=compass_variance, unit="uT", range=(-5000, 5000))

# The first readings give the attitude and the local field.
vertical, east = acc.normalized(), mag.cross(acc).normalized()
model.start(attitude, Matrix.hstack(east, vertical.cross(east), vertical).T)
model.start([north, up], [mag.cross(vertical).norm(), mag.dot(vertical)])
