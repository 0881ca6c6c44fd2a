"""Italy's 20 regions, and the scenarios of section 3.3 of the thesis."""

import numpy as np

from kinest.instruments.network.description import Flow, Intervention, Network, Node

# Tables 3.1 and 3.2: beta S and gamma per day, the residents in 2019, and those neighbours that
# come later in this list, by their numbers in it, which start at one.
REGIONS: dict[str, tuple[float, float, int, list[int]]] = {
    "Abruzzo": (0.0040935318, 0.0440041908, 1_322_247, [7, 10, 11]),
    "Basilicata": (0.0018282933, 0.0033003300, 570_365, [3, 4, 13]),
    "Calabria": (0.0057069471, 0.0221650504, 1_965_128, []),
    "Campania": (0.0150376410, 0.1626349926, 5_839_084, [7, 11, 13]),
    "Emilia-Romagna": (0.0137731242, 0.0415926265, 4_448_841, [8, 9, 10, 12, 16, 20]),
    "Friuli Venezia Giulia": (0.0039372300, 0.0429280397, 1_217_872, [20]),
    "Lazio": (0.0159976514, 0.0325700529, 5_898_124, [10, 11, 16, 18]),
    "Liguria": (0.0060039173, 0.0836653386, 1_565_307, [12, 16]),
    "Lombardia": (0.0274487836, 0.0329042563, 10_018_806, [12, 17, 20]),
    "Marche": (0.0048459267, 0.0276870995, 1_538_055, [16, 18]),
    "Molise": (0.0010291597, 0.0475737392, 310_449, [13]),
    "Piemonte": (0.0148022109, 0.0795896975, 4_392_526, [19]),
    "Puglia": (0.0110226003, 0.0224210314, 4_063_888, []),
    "Sardegna": (0.0047555938, 0.0185849555, 1_653_135, []),
    "Sicilia": (0.0148235777, 0.0197086003, 5_056_641, []),
    "Toscana": (0.0120988374, 0.0626676420, 3_742_437, [18]),
    "Trentino-Alto Adige": (0.0025916312, 0.0283706747, 1_062_860, [20]),
    "Umbria": (0.0028737300, 0.0293032786, 888_908, []),
    "Valle D'Aosta": (0.0003858634, 0.0876132930, 126_883, []),
    "Veneto": (0.0134452849, 0.0968906720, 4_907_529, []),
}
NAMES = list(REGIONS)
NORTH = {
    "Emilia-Romagna",
    "Friuli Venezia Giulia",
    "Lombardia",
    "Piemonte",
    "Trentino-Alto Adige",
    "Valle D'Aosta",
    "Veneto",
}
# The links whose closing parts the north, the centre and the south.
SPLIT = (
    ("Emilia-Romagna", "Toscana"),
    ("Emilia-Romagna", "Marche"),
    ("Liguria", "Toscana"),
    ("Basilicata", "Puglia"),
    ("Basilicata", "Campania"),
)


def italy() -> Network:
    """Make the thesis's network of Italy's 20 regions.

    Returns
    -------
    Network
        An SIR node for each region, with nobody infected, and flows of weight 0.001 both ways
        between neighbours.

    Examples
    --------
    >>> from kinest.instruments import network
    >>> regions = network.italy()
    >>> len(regions.node), regions.node[0].name
    (20, 'Abruzzo')
    """
    nodes, flows = [], []
    for name, (beta, gamma, residents, neighbours) in REGIONS.items():
        nodes.append(Node(name=name, beta=beta, gamma=gamma, susceptible=residents))
        flows += [
            Flow(source=name, target=NAMES[number - 1], weight=0.001, both=True)
            for number in neighbours
        ]
    return Network(node=tuple(nodes), flow=tuple(flows))


def _weighted(network: Network, weights: list[float]) -> Network:
    flows = [f.model_copy(update={"weight": w}) for f, w in zip(network.flow, weights, strict=True)]
    return network.model_copy(update={"flow": tuple(flows)})


def scenarios(seed: int = 0) -> dict[str, dict[str, Network]]:
    """Groups of linear networks to compare, each over 30 days."""
    one = italy().changed(linear=True, infected={"Lombardia": 1000})
    two = one.changed(weight=0.01, infected={"Lombardia": 1000, "Calabria": 1000})
    split = two.changed(interventions=(Intervention(day=10, cut=SPLIT),))
    random = np.random.default_rng(seed).uniform(0.01, 0.1, len(one.flow)).tolist()
    north = _weighted(one, [0.1 if {f.source, f.target} <= NORTH else 0.01 for f in one.flow])
    stops = {f"all travel stops on day {d}": Intervention(day=d, stop=True) for d in (0, 5, 10)}
    stops["Lombardia is isolated on day 10"] = Intervention(day=10, isolate=("Lombardia",))
    return {
        "1,000 infected in Lombardia": {"free travel": one}
        | {name: one.changed(interventions=(step,)) for name, step in stops.items()},
        "1,000 each in Lombardia and Calabria": {
            "free travel": two,
            "split on day 10": split,
            "split, with random weights": _weighted(split, random),
        },
        "More travel in the north": {
            f"{n} infected in Lombardia": north.changed(infected={"Lombardia": n})
            for n in (30, 100)
        },
    }
