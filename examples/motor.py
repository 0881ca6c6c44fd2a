"""A sensorless permanent-magnet motor, in the stator's alpha-beta frame, at 10 kHz."""

from sympy import Matrix, cos, sin

from kinest import Model

STEP_S = 1e-4

model = Model("motor", "A motor's electrical speed and angle, from its voltages and currents.")

resistance = model.setting("resistance", 0.5, unit="Ohm", range=(0.01, 5))
inductance = model.setting("inductance", 1e-3, unit="H", range=(3e-4, 0.1))
flux = model.setting("flux", 0.01, unit="Wb", range=(1e-4, 0.1))
surge = model.setting("surge", 1e4, unit="rad^2/s^3", range=(0, 1e9))

volts = model.input(["u_alpha", "u_beta"], unit="V", range=(-60, 60))

current = model.state(["i_alpha", "i_beta"], sigma=1, unit="A", range=(-100, 100))
angle = model.state("angle", sigma=1, angle=True)
speed = model.state("speed", sigma=1000, unit="rad/s", range=(-8000, 8000))

# The back EMF is taken midway through the step, or the angle would lag by half a step.
midway = angle + speed * STEP_S / 2
back_emf = flux * speed * Matrix([-sin(midway), cos(midway)])
# The trapezoid rule, which is stable for any winding.
gain = STEP_S / (inductance + resistance * STEP_S / 2)

model.next(current, current + gain * (volts - resistance * current - back_emf), variance=1e-4)
model.next(angle, angle + speed * STEP_S)
model.next(speed, speed, variance=surge * STEP_S)

model.signal(["measured_alpha", "measured_beta"], current, variance=0.02**2, unit="A")
