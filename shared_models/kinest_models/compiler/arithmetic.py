"""How the kernels' arithmetics are spelt."""

import math
import struct
from dataclasses import dataclass

from kinest_models.compiler.c_source import Dialect

_CALLS = {
    **dict.fromkeys(("neg", "recip", "sqrt", "rsqrt", "sin", "cos", "exp", "log", "limit"), 1),
    **dict.fromkeys(("floor", "wrap", "absent"), 1),
    **dict.fromkeys(("add", "sub", "mul", "max", "atan2", "mod"), 2),
    **dict.fromkeys(("select", "madd"), 3),
}
_SPELLING = {op: f"num_{op}({', '.join(['{}'] * count)})" for op, count in _CALLS.items()} | {
    "msub": "num_madd(num_neg({}), {}, {})",
    "lookup": "table_value({table}, {})",
    "lookup_slope": "table_slope({table}, {})",
    "grid": "grid_look_up({table}, {}, {}, GRID_VALUE)",
    "grid_x_slope": "grid_look_up({table}, {}, {}, GRID_X_SLOPE)",
    "grid_y_slope": "grid_look_up({table}, {}, {}, GRID_Y_SLOPE)",
}


def split(value: float) -> tuple[int, int]:
    """The mantissa and exponent of a kin_fixed, rounded to 30 bits."""
    if value == 0:
        return 0, -0x1000000
    fraction, exponent = math.frexp(value)
    mantissa = 2 * int(math.copysign(math.floor(abs(fraction) * 2**30 + 0.5), fraction))
    return (mantissa // 2, exponent - 30) if abs(mantissa) == 2**31 else (mantissa, exponent - 31)


@dataclass(frozen=True)
class Arithmetic(Dialect):
    """Generated code is the same for both, but for its names and numbers."""

    suffix: str
    public_type: str
    state_type: str
    headers: tuple[str, ...]

    def literal(self, value: float) -> str:
        return {0.0: "NUM_ZERO", 1.0: "NUM_ONE"}.get(value) or self.number(value)

    def number(self, value: float) -> str:
        return self.initialiser(value)

    def initialiser(self, value: float) -> str:
        return f"(kin_num){value!r}"

    def state_bound(self, value: float, exponent: int) -> str:
        return self.initialiser(value)


class _Fixed(Arithmetic):
    def number(self, value: float) -> str:
        return "kin_raw({}, {} /* {:.9g} */)".format(*split(value), value)

    def initialiser(self, value: float) -> str:
        return "{{{}, {}}}".format(*split(value))

    def state_bound(self, value: float, exponent: int) -> str:
        return f"INT64_C({round(math.ldexp(value, -exponent))}) /* {value:g} */"


FIXED = _Fixed("kin_num", _SPELLING, "", "kin_fixed", "kin_fixed_state", ("kin_math_fixed.h",))
FLOAT = Arithmetic("kin_num", _SPELLING, "_float", "kin_float", "kin_float", ("kin_num_float.h",))
ARITHMETICS = {"fixed": FIXED, "float": FLOAT}


class _Wide(Dialect):
    def literal(self, value: float) -> str:
        (bits,) = struct.unpack("<Q", struct.pack("<d", value))
        return f"UINT64_C(0x{bits:016X} /* {value!r} */)"


class _Sizes(Dialect):
    def literal(self, value: float) -> str:
        return f"({int(value)})" if value < 0 else str(int(value))


# Fixed point's 53-bit numbers. Tables have only 30 bits to give.
WIDE = _Wide(
    "kin_wide",
    {
        op: text.replace("num_", "wide_")
        if op in _CALLS
        else f"wide_from_num({text.replace('{}', 'wide_round({})')})"
        for op, text in _SPELLING.items()
        if op not in ("madd", "msub", "rsqrt", "limit", "absent")
    },
)
# Powers of two, for the estimates of rounding that choose between 30 and 53 bits.
SIZES = _Sizes(
    "int32_t",
    {
        "add": "({} + {})",
        "sub": "({} - {})",
        "neg": "(-{})",
        "mul": "({} * {})",
        "max": "kin_larger({}, {})",
        "select": "({} ? {} : {})",
    },
)
