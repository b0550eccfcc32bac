"""Numbers with units, such as 500ns or 45deg, read into SI and written back.

Errors are of argparse's type, which puts the flag's name before their text.
"""

import math
import re
from argparse import ArgumentTypeError
from dataclasses import dataclass
from decimal import Decimal

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
#: A number and its unit.
_WITH_UNIT = re.compile(rf"\s*({_NUMBER})\s*(\S+)\s*")
#: As in 45deg, 3pi/8 or -pi, where the factor is only a sign.
_ANGLE = re.compile(rf"(?P<factor>{_NUMBER}|[-+]?)(?P<unit>pi|deg|rad)(?:/(?P<divisor>{_NUMBER}))?")
# The micro sign and the Greek letter look alike.
_ASCII = str.maketrans({"µ": "u", "μ": "u", "π": "pi", "°": "deg", "−": "-"})


@dataclass(frozen=True)
class Quantity:
    """A kind of value, with its name and an example for messages."""

    name: str
    example: str
    #: The units that values are written in, largest first, each with its power of ten in SI.
    units: dict[str, int]
    #: Further units that are understood.
    synonyms: dict[str, int]
    #: A further factor from all those units to SI: 2π from hertz to an angular frequency.
    factor: float = 1.0

    def read(self, text: str) -> float:
        """Return the value in SI. A bare number is in SI already."""
        try:
            return float(text)
        except ValueError:
            powers = self.units | self.synonyms
        match = _WITH_UNIT.fullmatch(text.translate(_ASCII))
        if match and match[2] in powers:
            number, unit = match.groups()
            # In decimal, so that 500ns is the very same float as 5e-7.
            return self.factor * float(Decimal(number).scaleb(powers[unit]))
        units = f" (units: {', '.join(filter(None, powers))})" if any(powers) else ""
        raise ArgumentTypeError(
            f"must be a {self.name} such as {self.example}{units}, got {text!r}"
        )

    def write(self, value: float) -> str:
        """Return an SI `value` as `read` takes it, in the largest unit that gives 1 or more."""
        if not value or not math.isfinite(value):
            return f"{value:g}"
        value /= self.factor
        fitting = [unit for unit, power in self.units.items() if abs(value) >= float(f"1e{power}")]
        unit = fitting[0] if fitting else list(self.units)[-1]
        return f"{value / 10.0 ** self.units[unit]:.4g}{unit}"


TIME = Quantity("time", "500ns", {"s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12}, {"fs": -15})
FIELD = Quantity("field", "2mT", {"T": 0, "mT": -3, "uT": -6}, {"kG": -1, "G": -4})
TEMPERATURE = Quantity("temperature", "100mK", {"K": 0, "mK": -3}, {"uK": -6})
_HERTZ = {"THz": 12, "GHz": 9, "MHz": 6, "kHz": 3, "Hz": 0}
# In SI it is angular, in rad/s.
FREQUENCY = Quantity("frequency", "2MHz", _HERTZ, {}, factor=math.tau)
# A rate is a plain inverse time, so its hertz carry no 2π.
RATE = Quantity("rate", "2/ns", {"/ps": 12, "/ns": 9, "/us": 6, "/ms": 3, "/s": 0}, _HERTZ)
FRACTION = Quantity("fraction", "0.1 or 10%", {"": 0}, {"%": -2})
NUMBER = Quantity("number", "-0.44", {"": 0}, {})


def read_angle(text: str) -> float:
    """Return radians, from a number or from a form such as 45deg, pi/2 or 3pi/8."""
    try:
        return float(text)
    except ValueError:
        match = _ANGLE.fullmatch(re.sub(r"[\s*]", "", text.translate(_ASCII)))
    if match:
        has_number = match["factor"] not in ("", "+", "-")
        divisor = float(match["divisor"] or 1)
        # "pi" stands alone, but "deg" and "rad" need a number.
        if divisor and (has_number or match["unit"] == "pi"):
            factor = float(match["factor"] if has_number else match["factor"] + "1")
            radians = {"pi": factor * math.pi, "deg": math.radians(factor), "rad": factor}
            return radians[match["unit"]] / divisor
    raise ArgumentTypeError(f"must be an angle such as 45deg, 3pi/8 or 1.2 (radians), got {text!r}")
