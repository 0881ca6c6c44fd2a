"""A northing in UTM metres, read by a laser rangefinder from a surveyed mark."""

from kinest import Model

model = Model("utm_beacon")
mark = model.setting("mark", 5654990.004, range=(0, 1e7))
n = model.state("n", initial=5655000, sigma=10, range=(0, 1e7))
model.next(n, n, variance=1e-8)
model.signal("distance", n - mark, variance=0.002**2)
