"""Constant velocity with a vague prior and a micrometre encoder."""

from kinest import Model

model = Model("sharp_first")
model.time_step(1, range=(0, 1))
x, v = model.state("x", sigma=1e4), model.state("v", sigma=1e3)
model.rate(x, v)
model.rate(v, 0, density=1e-12)
model.signal("z", x, variance=1e-6**2)
