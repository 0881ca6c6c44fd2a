"""Altitude: accelerometer at 200 Hz, barometer at 25 Hz with coloured error, GPS at 1 Hz."""

from kinest import Model

model = Model("altitude")
model.time_step(0.005, range=(0, 1))
acc = model.input("acc", range=(-160, 160))
vacc = model.input("vacc", range=(0.01, 100))
h = model.state("h", sigma=100, range=(-500, 9000))
v = model.state("v", sigma=1, range=(-100, 100))
b = model.state("b", sigma=0.3, range=(-2, 2))
drift = model.state("drift", sigma=2, range=(-50, 50))
model.rate(h, v)
model.rate(v, acc - b, density=1e-4)
model.rate(b, 0, density=1e-7)
model.rate(drift, -drift / 60, density=2 * 2**2 / 60)
model.signal("pa", 101325 * (1 - (h + drift) / 44330) ** 5.255, variance=3**2)
model.signal("gps", h, variance=vacc**2)
