"""A 25 ms lag at 100 Hz; one gap of 0.2 s, inside the declared range of dt."""

from kinest import Model

model = Model("stiff")
model.time_step(0.01, range=(0, 0.25))
x = model.state("x", initial=1, sigma=0.1, range=(-100, 100))
model.rate(x, -40 * x, density=0.01)
model.signal("z", x, variance=0.1**2)
