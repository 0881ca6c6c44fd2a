"""A lithium-ion cell's state of charge: a Panasonic 18650PF at 25 C. Charging current is positive.

The open-circuit curve is from P. Kollmeyer's measurements (Mendeley Data wykht8y7tg).
"""

from sympy import exp

from kinest import Model

CHARGE = [0, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1]
VOLTS = [
    2.5,
    3.124,
    3.256,
    3.331,
    3.461,
    3.544,
    3.602,
    3.665,
    3.77,
    3.86,
    3.946,
    4.053,
    4.094,
    4.17,
]

model = Model("battery", "A cell's state of charge, from its current and voltage.")

capacity_ah = model.setting("capacity_ah", 2.995, unit="Ah", range=(0.01, 1000))
series_ohm = model.setting("series_ohm", 0.0289, unit="Ohm", range=(0, 1))
misfit_v = model.setting("misfit_v", 0.015, unit="V", range=(0, 1))

dt = model.time_step(0.1, range=(0, 3600))
current = model.input("current_a", unit="A", range=(-100, 100))

soc = model.state("soc", initial=0.7, sigma=0.3, range=(0, 1), bounded=True)
fast, slow = model.state(["fast_v", "slow_v"], sigma=[0.005, 0.02], unit="V", range=(-5, 5))
# The circuit errs in the same direction for minutes. Without this state, sigma is far too small.
misfit = model.state("misfit", sigma=misfit_v, unit="V", range=(-5, 5))

model.rate(soc, current / (3600 * capacity_ah), density=1e-9)

# Exact steps, which are stable across any gap in the log.
for volts, ohms, tau_s in ((fast, 0.012, 10), (slow, 0.0342, 200)):
    keep = exp(-dt / tau_s)
    model.next(volts, keep * volts + (1 - keep) * ohms * current, variance=1e-9 * dt)
keep = exp(-dt / 600)
model.next(misfit, keep * misfit, variance=misfit_v**2 * (1 - keep**2))

open_circuit = model.table("ocv", CHARGE, VOLTS, at=soc)
model.signal(
    "voltage_v",
    open_circuit + series_ohm * current + fast + slow + misfit,
    variance=0.2**2 * (1 + current**2),  # wide, since ten readings a second all err alike
    unit="V",
    range=(1, 5),
)
