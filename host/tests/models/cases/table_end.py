"""A resting cell, with the table argument bounded as the refusal advises."""

from kinest import Model, at_least, at_most

model = Model("table_end")
soc = model.state("soc", initial=0.5, sigma=0.3, range=(-0.5, 1.5))
model.next(soc, soc, variance=1e-10)
ocv = model.table(
    "ocv",
    [0, 0.1, 0.5, 0.6, 0.9, 1],
    [3.0, 3.45, 3.66, 3.74, 4.05, 4.18],
    at=at_most(at_least(soc, 0), 1),
)
model.signal("volts", ocv, variance=0.03**2)
