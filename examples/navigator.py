"""A 15-state inertial navigator, aided by satellite fixes. The world is east, north, up."""

from sympy import Matrix

from kinest import Model

GRAVITY = Matrix([0, 0, -9.80665])

model = Model("navigator", "Position, velocity, attitude and an IMU's biases.")

gyro_noise = model.setting("gyro_noise", 3e-4, unit="rad/s^0.5", range=(1e-6, 1))
acc_noise = model.setting("acc_noise", 5e-3, unit="m/s^1.5", range=(1e-5, 10))

dt = model.time_step(0.01, range=(0, 0.1))
gyro = model.input("gyro", unit="rad/s", range=(-35, 35), shape=3)
acc = model.input("acc", unit="m/s^2", range=(-160, 160), shape=3)
# The receiver's own figure, which is needed only beside a fix.
accuracy = model.input("accuracy", unit="m", range=(0.01, 100))

position = model.state("position", sigma=100, unit="m", range=(-1e5, 1e5), shape=3)
velocity = model.state("velocity", sigma=10, unit="m/s", range=(-300, 300), shape=3)
attitude = model.rotation("attitude", sigma=[0.1, 0.1, 0.5])
gyro_bias = model.state("gyro_bias", sigma=0.01, unit="rad/s", range=(-0.2, 0.2), shape=3)
acc_bias = model.state("acc_bias", sigma=0.1, unit="m/s^2", range=(-2, 2), shape=3)

turn, force = (gyro - gyro_bias) * dt, acc - acc_bias
# The force acts at the attitude midway through the step.
acceleration = attitude * (force + (gyro * dt / 2).cross(acc)) + GRAVITY

model.next(position, position + velocity * dt)
model.next(velocity, velocity + acceleration * dt, variance=acc_noise**2 * dt)
model.turn(attitude, turn, variance=gyro_noise**2 * dt)
model.next(gyro_bias, gyro_bias, variance=1e-10 * dt)
model.next(acc_bias, acc_bias, variance=1e-8 * dt)

spread = accuracy**2 * Matrix([1, 1, 4])
fix = model.signal("fix", position, variance=spread, unit="m", gate=6)
fix_velocity = model.signal("fix_velocity", velocity, variance=0.1**2, unit="m/s", gate=6)
model.start(position, fix)
model.start(velocity, fix_velocity)
