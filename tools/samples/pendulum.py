"""Writes swing.csv: ten simulated seconds of the pendulum in examples/pendulum.py."""

import numpy as np
from scipy.integrate import solve_ivp

from kinest.arrays import Floats

LENGTH_M, FRICTION_PER_S, START_RAD = 0.25, 0.35, 0.9
HALL_RAD, HALL_V = [-1.5, -0.8, 0, 0.8, 1.5], [0.3, 0.7, 1.65, 2.6, 3.0]
HALL_NOISE_V, GYRO_NOISE_RAD_S = 0.01, 0.02


def rates(time_s: float, state: Floats) -> Floats:
    angle, speed = state
    return np.array([speed, -9.81 / LENGTH_M * np.sin(angle) - FRICTION_PER_S * speed])


def main() -> None:
    rng, time_s = np.random.default_rng(0), np.arange(1000) / 100
    angle, speed = solve_ivp(rates, (0, 10), [START_RAD, 0], t_eval=time_s, rtol=1e-9).y
    hall_v = rng.normal(np.interp(angle, HALL_RAD, HALL_V), HALL_NOISE_V)
    gyro = rng.normal(speed, GYRO_NOISE_RAD_S)
    table = np.column_stack([time_s, np.zeros_like(time_s), hall_v, gyro])
    np.savetxt("swing.csv", table, "%.5f", ",", header="time_s,drive,hall_v,gyro", comments="")


if __name__ == "__main__":
    main()
