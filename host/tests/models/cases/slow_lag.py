"""A slow thermal lag, stepped exactly as the docs advise, at 1 kHz."""

from sympy import exp

from kinest import Model

model = Model("slow_lag")
dt = model.time_step(1e-3, range=(0, 1))
ambient = model.input("ambient", range=(200, 400))
T = model.state("T", initial=350, sigma=0.1, range=(200, 500))
tau = model.state("tau", initial=3000, sigma=1000, range=(100, 1e5))
model.next(T, ambient + (T - ambient) * exp(-dt / tau), variance=1e-9 * dt)
model.signal("z", T, variance=0.01**2)
