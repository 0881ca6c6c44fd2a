"""What a network file holds. Time is in days."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import AliasChoices, Field, model_validator

from kinest.errors import InputError
from kinest.schema import NotNegative, Number, Record
from kinest_models.sir import STATES

MOST_NODES, MOST_STATES, MOST_DEGREE = 200_000, 50, 4

Name = Annotated[str, Field(min_length=1, max_length=200)]
Matrix = tuple[tuple[Number, ...], ...]


def name_key(name: str) -> str:
    """Case, spaces and punctuation make no difference."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold()) or name


class Term(Record):
    """A polynomial term in a node's dynamics.

    Attributes
    ----------
    state
        The state whose derivative it is added to.
    rate
        Its coefficient, per day.
    of
        Up to four states, whose product it multiplies. With none, it is a constant.

    Examples
    --------
    Logistic growth, x' = x - x^2:

    >>> from kinest.instruments import network
    >>> crowding = network.Term(state="x", rate=-1, of=("x", "x"))
    >>> node = network.Node(name="pond", states=("x",), start=(0.1,), a=((1,),), terms=(crowding,))
    """

    state: Name
    rate: Number
    of: Annotated[tuple[Name, ...], Field(max_length=MOST_DEGREE)] = ()


class Node(Record):
    """An SIR population; or with `states`, any system x' = a x + terms + b flows.

    Give either `susceptible`, `beta` and `gamma`, or `states` and `start`. Rates are per day.

    Attributes
    ----------
    name
        Unique in its network.
    susceptible
        The people who are susceptible at the start.
    infected
        Those infected at the start.
    removed
        Those removed at the start.
    beta
        The infections a day by one infected person, at the start.
    gamma
        The share of the infected who are removed each day.
    births
        Per person and day.
    deaths
        The share of the susceptible, of the infected and of the removed who die each day.
    linear
        Whether to hold `beta` at its start, as the susceptible are used up.
    states
        The names of up to 50 states, in place of the SIR model's.
    start
        Their values on day zero.
    a
        The square matrix of linear dynamics; by default zero.
    b
        The square matrix by which flows enter; by default the identity.
    terms
        Further polynomial terms.

    Raises
    ------
    ValueError
        The two kinds of node are mixed, or the sizes or names do not match.

    Examples
    --------
    >>> from kinest.instruments import network
    >>> network.Node(name="town", susceptible=50_000, infected=10, beta=0.3, gamma=0.1).state_names
    ('susceptible', 'infected', 'removed')
    """

    name: Name
    susceptible: NotNegative = 0
    infected: NotNegative = 0
    removed: NotNegative = 0
    beta: NotNegative = 0
    gamma: NotNegative = 0
    births: NotNegative = 0
    deaths: tuple[NotNegative, NotNegative, NotNegative] = (0, 0, 0)
    linear: bool = False
    states: Annotated[tuple[Name, ...], Field(max_length=MOST_STATES)] = ()
    start: tuple[Number, ...] = ()
    a: Matrix = ()
    b: Matrix = ()
    terms: tuple[Term, ...] = ()

    @property
    def state_names(self) -> tuple[str, ...]:
        """Its `states`, or else the SIR model's three."""
        return self.states or STATES

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        size = len(self.state_names)
        sir = self.model_fields_set & {*STATES, "beta", "gamma", "births", "deaths"}
        if self.states and (sir or len(self.start) != size or len(set(self.states)) != size):
            raise ValueError(
                "give distinct states, one start for each, and no SIR keys beside them"
            )
        if not self.states and (self.start or not {"susceptible", "beta", "gamma"} <= sir):
            raise ValueError("give susceptible, beta and gamma; or else states and start")
        if any(m and {len(m), *map(len, m)} != {size} for m in (self.a, self.b)):
            raise ValueError(f"a and b should have {size} rows of {size} numbers")
        if stray := {n for t in self.terms for n in (t.state, *t.of)} - {*self.state_names}:
            raise ValueError(f"a term names {stray.pop()!r}, which is not one of its states")
        return self


class Flow(Record):
    """Travel from one node to another, of the states that have the same name in both.

    Attributes
    ----------
    source
        The node that they leave. A file calls it `from`.
    target
        The node that they enter. A file calls it `to`.
    weight
        The share of the source's states that moves each day.
    both
        Whether the same share also moves the other way.

    Examples
    --------
    >>> from kinest.instruments import network
    >>> commuting = network.Flow(source="town", target="city", weight=0.02, both=True)
    """

    source: Name = Field(validation_alias=AliasChoices("from", "source"))
    target: Name = Field(validation_alias=AliasChoices("to", "target"))
    weight: NotNegative
    both: bool = False


class Intervention(Record):
    """Links that are closed, both ways, from some day on.

    Attributes
    ----------
    day
        When it starts.
    cut
        Pairs of nodes whose link is closed.
    isolate
        Nodes that lose all their links.
    split
        Nodes that are parted, as a group, from all the others.
    stop
        Whether all travel stops.

    Examples
    --------
    >>> from kinest.instruments import network
    >>> lockdown = network.Intervention(day=10, isolate=("Lombardia",))
    >>> scenario = network.italy().changed(interventions=(lockdown,))
    """

    day: NotNegative = 0
    cut: tuple[tuple[Name, Name], ...] = ()
    isolate: tuple[Name, ...] = ()
    split: tuple[Name, ...] = ()
    stop: bool = False


class Network(Record):
    """Nodes joined by flows, as in a network file. Time is in days.

    Attributes
    ----------
    format
        The file format's number, 1.
    node
        Up to 200,000 nodes.
    flow
        The travel between them.
    intervention
        The links that are closed, and when.

    Raises
    ------
    ValueError
        Two nodes have one name; or a flow is given twice, or does not join two nodes that share a
        state's name.

    Examples
    --------
    >>> from kinest.instruments import network
    >>> town = network.Node(name="town", susceptible=5e4, infected=10, beta=0.3, gamma=0.1)
    >>> city = network.Node(name="city", susceptible=1e6, beta=0.3, gamma=0.1)
    >>> road = network.Flow(source="town", target="city", weight=0.02)
    >>> network.Network(node=(town, city), flow=(road,)).place("city")
    1
    """

    format: Literal[1] = 1
    node: Annotated[tuple[Node, ...], Field(min_length=1, max_length=MOST_NODES)]
    flow: tuple[Flow, ...] = ()
    intervention: tuple[Intervention, ...] = ()

    @cached_property
    def _places(self) -> dict[str, int]:
        keys = Counter(name_key(node.name) for node in self.node)
        loose = {k: i for i, n in enumerate(self.node) if keys[k := name_key(n.name)] == 1}
        return loose | {node.name: i for i, node in enumerate(self.node)}

    def place(self, name: str) -> int:
        """Find a node by its name.

        Parameters
        ----------
        name
            Case, spaces and punctuation make no difference, unless two nodes differ only in those.

        Returns
        -------
        int
            An index into `node`.

        Raises
        ------
        InputError
            There is no such node.

        Examples
        --------
        >>> from kinest.instruments import network
        >>> network.italy().place("emilia romagna")
        4
        """
        found = self._places.get(name)
        if found is None and (found := self._places.get(name_key(name))) is None:
            near = difflib.get_close_matches(name, [node.name for node in self.node[:2000]], 1)
            hint = f"; did you mean {near[0]}?" if near else ""
            raise InputError(f"there is no node {name!r}{hint}")
        return found

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        name, count = Counter(node.name for node in self.node).most_common(1)[0]
        if count > 1:
            raise ValueError(f"two nodes are named {name!r}; rename one")
        seen: set[tuple[int, ...]] = set()
        for flow in self.flow:
            ends = self.place(flow.source), self.place(flow.target)
            ways = {ends, ends[::-1]} if flow.both else {ends}
            first, second = (self.node[end].state_names for end in ends)
            if ends[0] == ends[1] or ways & seen or set(first).isdisjoint(second):
                raise ValueError(
                    f"the flow from {flow.source} to {flow.target} should be given once, "
                    "between two nodes that share a state's name"
                )
            seen |= ways
        return self

    def changed(
        self,
        *,
        linear: bool = False,
        weight: float | None = None,
        infected: Mapping[str, float] | None = None,
        interventions: tuple[Intervention, ...] = (),
    ) -> "Network":
        """Make a copy with some changes.

        Parameters
        ----------
        linear
            Whether to make every SIR node linear.
        weight
            If given, the weight of every flow.
        infected
            If given, the infected at the start, by node. The other SIR nodes then have none.
        interventions
            To add to those that it has.

        Returns
        -------
        Network
            The copy.

        Raises
        ------
        InputError
            A number is negative, or an infected node is unknown, named twice or not an SIR node.

        Examples
        --------
        >>> from kinest.instruments import network
        >>> scenario = network.italy().changed(weight=0.01, infected={"Lombardia": 1000})
        >>> scenario.node[scenario.place("Lombardia")].infected
        1000
        """
        seeds = {self.place(name): count for name, count in (infected or {}).items()}
        if not all(0 <= value < 1e30 for value in (weight or 0, *seeds.values())):
            raise InputError("a weight or a number of infected cannot be negative")
        if len(seeds) < len(infected or {}) or any(self.node[i].states for i in seeds):
            raise InputError("name each infected node once, and only SIR nodes")
        nodes = []
        for i, node in enumerate(self.node):
            changes: dict[str, object] = {"linear": linear or node.linear}
            if infected is not None and not node.states:
                changes["infected"] = seeds.get(i, 0.0)
            nodes.append(node.model_copy(update=changes))
        flows = self.flow
        if weight is not None:
            flows = tuple(flow.model_copy(update={"weight": weight}) for flow in flows)
        parts = {"node": nodes, "flow": flows, "intervention": self.intervention + interventions}
        return self.model_copy(update={name: tuple(part) for name, part in parts.items()})
