"""Networks, against the thesis's table, closed forms and exact ranks."""

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm
from scipy.special import lambertw

import kinest
from kinest.instruments import network
from kinest.instruments.network import Flow, Intervention, Network, Node
from kinest.instruments.network.estimation import forecast_errors

TABLE_3_3 = [0, 75, 771, 2, 57, 3, 0, 5, 646, 3, 0, 51, 4, 0, 0, 3, 66, 0, 2, 49]  # four print as 1
UNLIKE = """
format = 1
[[node]]
name = "logistic"
states = ["x"]
start = [0.1]
a = [[1.0]]
terms = [{ state = "x", rate = -1.0, of = ["x", "x"] }]
[[node]]
name = "spring"
states = ["x", "v"]
start = [1.0, 0.0]
a = [[0.0, 1.0], [-1.0, 0.0]]
[[node]]
name = "sink"
states = ["x"]
start = [0.0]
b = [[2.0]]
[[flow]]
from = "spring"
to = "sink"
weight = 0.3
[[intervention]]
day = 1.5
cut = [["sink", "spring"]]
"""


def test_table_3_3(run):
    seeds = "--infected", "Calabria=1000,lombardia=1000"
    found = run("network", "simulate", "italy", "--linear", "--weight", 0.01, *seeds, "--days", 10)
    assert [round(value) for value in found["infected"].values()] == TABLE_3_3


@pytest.mark.parametrize("linear", [False, True])
def test_people_are_conserved_through_every_intervention(linear):
    steps = (
        Intervention(day=20.5, cut=(("Calabria", "Basilicata"),)),
        Intervention(day=50, isolate=("Lazio",)),
        Intervention(day=90, split=("Piemonte", "Liguria")),
        Intervention(day=300, stop=True),
    )
    italy = network.italy().changed(
        linear=linear, weight=0.05, infected={"Lazio": 1e4}, interventions=steps
    )
    course = network.simulate(italy, 365)
    people = {
        name: sum(course.of(s)[name] for s in ("susceptible", "infected", "removed"))
        for name in course.of("infected")
    }
    for group, start in (
        (people, 0),
        (["Lazio"], 50),
        (["Piemonte", "Liguria"], 90),
        (["Veneto"], 300),
    ):
        total = sum(people[name] for name in group)
        assert np.ptp(total[start:]) < 1e-9 * total[start]
        assert start == 0 or np.ptp(total[:start]) > 1e-4 * total[start]


def test_full_sir_reaches_its_final_size_and_its_endemic_state():
    town = {"name": "town", "susceptible": 1e6, "infected": 1e-3, "beta": 0.3, "gamma": 0.1}
    left = network.simulate(Network(node=[Node(**town)]), 1000).states[-1, 0]
    assert left == pytest.approx(-1e6 * lambertw(-3 * np.exp(-3)).real / 3, rel=1e-7)
    living = Node(**town, births=0.02, deaths=(0.02,) * 3)
    assert network.simulate(Network(node=[living]), 3000).states[-1, 0] == pytest.approx(0.4e6)


def test_unlike_nodes_from_a_file(run, refused, tmp_path):
    (path := tmp_path / "net.toml").write_text(UNLIKE)
    files = "-o", tmp_path / "out.csv", "--report", tmp_path / "out.html"
    found = run("network", "simulate", path, "--days", 4, *files)["states"]["x"]
    joined, parted = (np.array([[-w, 1, 0], [-1, 0, 0], [2 * w, 0, 0]]) for w in (0.3, 0))
    x = expm(2.5 * parted) @ expm(1.5 * joined)[:, 0]
    assert list(found.values()) == pytest.approx([1 / (1 + 9 * np.exp(-4)), x[0], x[2]])
    assert "no link" in refused("network", "simulate", path, "--cut", "1:sink,logistic")
    assert "did you mean sink" in refused("network", "simulate", path, "--isolate", "1:sinc")
    for old, new, cause in (
        ("weight", "wieght", "did you mean weight"),
        ("-1.0, of", "1.0, of", "without bound"),
    ):
        path.write_text(UNLIKE.replace(old, new))
        assert cause in refused("network", "simulate", path)


def test_fast_flows_are_no_obstacle():
    italy = network.italy().changed(weight=1e5, infected={"Lazio": 10})
    people = network.simulate(italy, 10).of("susceptible")
    assert people["Molise"][-1] == pytest.approx(people["Lombardia"][-1])


@pytest.mark.parametrize("seed", range(12))
def test_indiscernible_states_are_the_paired_systems_unobservable_ones(seed):
    """Alike nodes with a Jordan block, on small graphs, give repeated and defective eigenvalues."""
    rng = np.random.default_rng(seed)
    blocks = [sp.Matrix([[0, 1], [0, -int(rng.random() < 0.15)]]) for _ in range(5)]
    links = [(a, b) for a in range(5) for b in range(a) if rng.random() < 0.6 or (a, b) == (1, 0)]
    both = seed % 3 > 0

    def dynamics(kept):
        travel = sp.zeros(5)
        for a, b in kept + [pair[::-1] for pair in kept] * both:
            travel[b, a] += sp.Rational(1, 10)
            travel[a, a] -= sp.Rational(1, 10)
        return sp.diag(*blocks) + sp.kronecker_product(travel, sp.eye(2))

    before, after = dynamics(links), dynamics(links[1:])
    paired = sp.Matrix.vstack(*(before**n - after**n for n in range(1, 20)))
    hidden = np.array(paired.to_DM().nullspace().to_Matrix(), dtype=float)
    nodes = [
        Node(name=str(i), states=("x", "v"), start=(1, 0), a=np.array(a, float).tolist())
        for i, a in enumerate(blocks)
    ]
    flows = [Flow(source=str(a), target=str(b), weight=0.1, both=both) for a, b in links]
    found = network.discern(
        Network(node=nodes, flow=flows, intervention=[Intervention(cut=[("0", "1")])])
    )
    assert len(found.indiscernible) == len(hidden)
    hidden /= np.linalg.norm(hidden, axis=1, keepdims=True)
    assert hidden @ found.indiscernible.T @ found.indiscernible == pytest.approx(hidden, abs=1e-7)
    assert found.from_start == any(paired * sp.Matrix([1, 0] * 5))


def test_italys_disconnections_and_the_size_limit(run, tmp_path):
    command = "network", "discern", "italy", "--linear", "--infected", "Lombardia=1000"
    found = run(*command, "--stop", 10, "--report", tmp_path / "out.html")
    # Six states of the islands, and an even spread of the susceptible or of the removed.
    assert (found["discernible"], found["indiscernible_dimension"]) == (True, 8)
    assert not run(*command, "--isolate", "Sicilia")["discernible"]
    nodes = [Node(name=str(i), susceptible=1, beta=0, gamma=0) for i in range(301)]
    with pytest.raises(kinest.InputError, match="limited to 900"):
        network.discern(Network(node=nodes))


def test_forecasts_beat_the_last_value_on_the_first_wave(run, data, tmp_path):
    counts, people = sorted((data / "epidemic").glob("*.csv"), reverse=True)
    found = run("network", "estimate", counts, "--population", people, "-o", tmp_path / "out.csv")
    assert len(found["last"]) == 20
    assert found["revisions"] > 0
    for measure in ("mae", "rmse"):
        assert found["errors"]["filter"][measure] < 0.6 * found["errors"]["last_value"][measure]


def test_rates_of_a_simulated_wave_with_weekends_a_revision_and_a_missing_day():
    rng, beta = np.random.default_rng(0), np.interp(np.arange(150), [40, 80], [0.11, 0.03])
    infected, cases = [2000], [2000]
    for day, rate in enumerate(beta[1:]):
        new = rng.poisson(rate * infected[-1] * (0.5 if day % 7 > 4 else 1.2))
        infected.append(infected[-1] + new - rng.poisson(0.05 * infected[-1]))
        cases.append(cases[-1] + new)
    infected, cases = np.array([infected, cases], dtype=float)
    cases[100:] -= 5000
    cases[120] = np.nan
    found = network.estimate(infected, cases)
    assert found.beta[10:] == pytest.approx(beta[10:], rel=0.25)
    assert found.gamma[10:] == pytest.approx(0.05, rel=0.25)
    assert np.array_equal(network.estimate(infected[:60], cases[:60]).forecast, found.forecast[:60])
    misses = [np.abs(guess[:-7] - infected[7:]).mean() for guess in (found.forecast, infected)]
    assert misses[0] < 0.5 * misses[1]


def steady_growth():
    infected = 1000 * 1.03 ** np.arange(60.0)
    return infected, 1100 + np.append(0, np.cumsum(0.1 * (infected[1:] + infected[:-1]) / 2))


@pytest.mark.parametrize(("days", "factor"), [(1, 0.75), (1, 0.94), (3, 0.75), (1, 1.3)])
def test_a_total_that_is_wrong_for_a_while_leaves_the_rates_alone(days, factor):
    infected, cases = steady_growth()
    cases[30 : 30 + days] += (factor - 1) * cases[30]
    found = network.estimate(infected, cases)
    # Nothing can know a high day for wrong until the next, and the filter then needs two more.
    sound = np.r_[10:30, 33 if factor > 1 else 30 : 60]
    assert found.beta[sound] == pytest.approx(0.1, rel=0.1 if factor > 1 else 0.01)
    assert found.gamma[sound] == pytest.approx(0.0704, rel=0.15 if factor > 1 else 0.01)
    early = network.estimate(infected[:31], cases[:31])
    assert np.array_equal(early.beta, found.beta[:31], equal_nan=True)


def test_the_straight_line_is_exact_on_a_straight_line():
    infected = 500 + 20 * np.arange(30.0)
    infected[12] = np.nan
    later = np.append(np.nan, infected[1:] + 140)
    errors = forecast_errors(infected[None], later[None] + 3)
    maes = [errors[name]["mae"] for name in ("filter", "straight_line", "last_value")]
    assert maes == pytest.approx([3, 0, 140])


def test_counts_join_a_regions_spellings_and_refuse_thousands_points(run, refused, tmp_path):
    rows = [
        f"2024-01-0{day},{name},{day},{2 * day}"
        for day, name in enumerate(["Sud", "SUD", "sud."], 1)
    ]
    (path := tmp_path / "in.csv").write_text("\n".join(["Date,Region,Infected,Cases", *rows]))
    assert list(run("network", "estimate", path)["last"]) == ["Sud"]
    path.write_text(path.read_text().replace(",6", ",1.077"))
    assert "row 4, column Cases" in refused("network", "estimate", path)
