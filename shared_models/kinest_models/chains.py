"""What goes into and comes out of each chain.

A chain is an instrument's real-time code, in cext/chains: the logic around its filter. It starts
from a setup, which is the numbers named here and then any tables, and it turns each row of inputs
into a row of outputs. Chains and names may be added at the end, but never moved.
"""

from dataclasses import dataclass

MOST_SETUP = 11_000  # numbers that a board has room for


@dataclass(frozen=True)
class Field:
    """One number of a layout, or one status. A pure number has no unit."""

    name: str
    meaning: str
    unit: str = ""


class Layout:
    """Fields, in the order in which they cross the link."""

    def __init__(self, *fields: Field) -> None:
        self.fields = fields
        self.names = [field.name for field in fields]

    def split(self) -> list[str]:
        """The same as `names`."""
        return self.names


@dataclass(frozen=True)
class Chain:
    """`model` is the built-in filter that the chain calls, if any."""

    model: str | None
    setup: Layout
    inputs: Layout
    outputs: Layout
    statuses: Layout


STATUS = Field("status", "the index of one of the chain's statuses")

# Signals are in peaks: in units of a usual bead's relative change of impedance.
BEAD = Chain(
    model="bead",
    setup=Layout(
        Field("method", "0 for the default, 1 for the paper's"),
        Field("window", "of the baseline's moving median", "blocks"),
        Field("lag", "of that median", "s"),
        Field("stride", "the length of a block", "samples"),
        Field("smoothing", "the gain of the detector's exponential mean"),
        Field("peak", "a usual bead's relative change of impedance"),
        Field("variance", "of a reading", "peaks^2"),
        Field("on", "the signal at which a passage begins", "peaks"),
        Field("off", "the signal at which it ends", "peaks"),
        Field("smallest", "the least height of a bead's pulse", "peaks"),
        Field("largest", "the greatest height of one bead's pulse", "peaks"),
        Field("speed", "the first guess of the flow", "um/s"),
        Field("jitter", "the position's process noise per sample", "um^2"),
        Field("wander", "the velocity's process noise per sample", "(um/s)^2"),
        Field("entry", "where a bead is when its passage begins", "um"),
        Field("entry_variance", "of that position", "um^2"),
        Field("first", "the position of the table's first point", "um"),
        Field("spacing", "of the table's points", "um"),
        Field("width", "the area under the table", "um"),
    ),
    inputs=Layout(
        Field("dt", "since the last sample", "s"),
        Field("impedance", "between the electrodes", "Ohm"),
    ),
    outputs=Layout(
        STATUS,
        Field("passage", "the number of this passage, from 1"),
        Field("position", "of the bead", "um"),
        Field("velocity", "of the bead", "um/s"),
        Field("position_variance", "of the bead", "um^2"),
        Field("size", "the height of this bead's pulse", "peaks"),
        Field("flow", "the usual speed of recent beads", "um/s"),
        Field("baseline", "the impedance with no bead", "Ohm"),
        Field("signal", "as the detector smooths it", "peaks"),
    ),
    statuses=Layout(
        Field("clear", "there is no bead"),
        Field("entering", "the pulse is not yet as high as a bead's"),
        Field("ok", "one bead is followed"),
        Field("double", "the pulse is too large for one bead"),
        Field("stuck", "the pulse does not end"),
        Field("misfit", "the pulse does not follow the calibrated curve"),
        Field("impurity", "the pulse was too small or too quick for a bead"),
        Field("cut", "a gap in the samples ended the passage"),
    ),
)

PROJECTION = Chain(
    model=None,
    setup=Layout(
        Field("pixels", "in a spectrum"),
        Field("references", "the number of reference spectra"),
        Field("ranks", "the size of their basis; 0 for the single projection"),
    ),
    inputs=Layout(),  # a spectrum's pixels, whose number is in the setup
    outputs=Layout(
        STATUS,
        Field("position", "of the resonance", "as the references' positions"),
        Field("score", "the projection on the best reference", "as the pixels"),
    ),
    statuses=Layout(
        Field("ok", "the resonance lies between the references"),
        Field("outside", "the first or the last reference fits best"),
    ),
)

RESPONSE = Field("response", "the filtered reading", "as the reading")
RESPONSE_VARIANCE = Field("variance", "of the response", "as the reading, squared")
READING = Field("reading", "the sensor's response", "any")

KFP = Chain(
    model="level",
    setup=Layout(Field("ratio", "the process noise over the reading's, Q / R")),
    inputs=Layout(READING),
    outputs=Layout(STATUS, RESPONSE, RESPONSE_VARIANCE),
    statuses=Layout(
        Field("ok", "the reading was taken in"),
        Field("held", "the reading is far off, and was left out"),
        Field("step", "several were far off, so the filter started afresh"),
        Field("missing", "there was no reading"),
    ),
)

EKFP = Chain(
    model="langmuir",
    setup=Layout(
        Field("ratio", "the least process noise over the reading's, Q / R"),
        Field("slowest", "the lowest rate of the ladder", "1/s"),
        Field("log_ratio", "the logarithm of each rate over the one before"),
        Field("drifts", "1 to fit the baseline's drift, or 0"),
        Field("direction", "1 if binding raises the response, or -1"),
        Field("threshold", "the F statistic beyond which a curve beats the blank"),
    ),
    inputs=Layout(Field("time", "since the injection", "s"), READING),
    outputs=Layout(
        STATUS,
        RESPONSE,
        RESPONSE_VARIANCE,
        Field("rate", "of the fitted curve", "1/s"),
        Field("amplitude", "of the fitted curve", "as the reading"),
    ),
    statuses=Layout(
        Field("blank", "no curve beats the blank"),
        Field("binding", "a curve does"),
    ),
)

# The current is in megaamperes, so that the resistance is in microohms.
POT = Chain(
    model="pot",
    setup=Layout(
        Field("q1", "the resistance's process noise over the reading's"),
        Field("q2", "the slope's, likewise", "1/sample^2"),
        Field("q3", "the curvature's, likewise", "1/sample^4"),
        Field("emf", "the back EMF", "V"),
        Field("least_current", "below which the pot is off", "MA"),
        Field("effect", "the voltage above which there is an anode effect", "V"),
        Field("recovery", "the rest after an effect or an outage", "samples"),
        Field("move_samples", "the length of an anode move", "samples"),
        Field("longest_gap", "beyond which the filter starts afresh", "samples"),
        Field("settled", "the settled slope's greatest variance over the reading's", "1/sample^2"),
        Field("finest", "the least variance that a reading is given", "uOhm^2"),
    ),
    inputs=Layout(
        Field("samples", "since the last row", "samples"),
        Field("voltage", "across the pot", "V"),
        Field("current", "of the line", "MA"),
        Field("moved", "above 0 if the anode is known to have moved"),
    ),
    outputs=Layout(
        STATUS,
        Field("resistance", "of the pot", "uOhm"),
        Field("slope", "of the resistance", "uOhm/sample"),
        Field("curvature", "of the resistance", "uOhm/sample^2"),
        Field("slope_variance", "0 until the noise is known", "(uOhm/sample)^2"),
    ),
    statuses=Layout(
        Field("ok", "the reading was taken in"),
        Field("settling", "the slope is not yet sure"),
        Field("gap", "a reading is missing"),
        Field("off", "the current or the voltage is too low, or lately was"),
        Field("effect", "there is an anode effect, or lately was"),
        Field("move", "the anode is moving"),
        Field("spike", "the reading is far off, and was left out"),
    ),
)

GRIPPER = Chain(
    model=None,
    setup=Layout(
        Field("jaw", "the length of a jaw", "m"),
        Field("gap", "between the tips at rest", "m"),
        Field("cosine", "of the left jaw's angle at rest"),
        Field("time_scale", "by which the differentiator's taps multiply a rate", "s"),
        Field("leak", "one less the forgetting factor", "1/sample"),
        Field("rate", "the normalised gradient's step; 0 for RLS"),
        Field("bias", "added to the regressors' power by the gradient", "m^4"),
    ),
    inputs=Layout(
        Field("theta2", "the left jaw's angle from rest", "rad"),
        Field("theta4", "the right jaw's angle from rest", "rad"),
        Field("tau2", "the torque on the left jaw", "N m"),
        Field("tau4", "the torque on the right jaw", "N m"),
        # Behind a stiff sample the jaws move almost as one, so this is given by itself.
        Field("apart", "theta2 - theta4", "rad"),
    ),
    outputs=Layout(
        STATUS,
        Field("k", "the sample's stiffness", "N/m"),
        Field("r", "the sample's damping", "N s/m"),
        Field("misfit", "the sum of squared residuals, over samples and jaws", "(N m)^2"),
    ),
    statuses=Layout(
        Field("ok", "the estimate is up to date"),
        Field("filling", "too few samples have come since the start or a gap"),
        Field("idle", "forgetting is paused for lack of motion"),
        Field("overflow", "a value could not be held"),
    ),
)

CHAINS = {
    "bead": BEAD,
    "projection": PROJECTION,
    "kfp": KFP,
    "ekfp": EKFP,
    "pot": POT,
    "gripper": GRIPPER,
}


def _c_enum(prefix: str, layout: Layout) -> str:
    lines = ["enum {"]
    for field in layout.fields:
        unit = f" [{field.unit}]" if field.unit else ""
        lines.append(f"    {prefix}_{field.name.upper()}, /* {field.meaning}{unit} */")
    return "\n".join([*lines, f"    {prefix}_COUNT", "};\n"])


def c_header() -> str:
    """The text of chain_layouts.h."""
    enums = [
        _c_enum(f"{name.upper()}_{group}", layout)
        for name, chain in CHAINS.items()
        for group, layout in (
            ("SETUP", chain.setup),
            ("IN", chain.inputs),
            ("OUT", chain.outputs),
            ("IS", chain.statuses),
        )
        if layout.fields
    ]
    return "\n".join(
        [
            "#ifndef KINEST_CHAIN_LAYOUTS_H\n#define KINEST_CHAIN_LAYOUTS_H\n",
            f"enum {{ CHAIN_MOST_SETUP = {MOST_SETUP} }};\n",
            f"#define CHAIN_EACH(does) {' '.join(f'does({name})' for name in CHAINS)}\n",
            *enums,
            "#endif\n",
        ]
    )
