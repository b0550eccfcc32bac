"""The flags: how each is read, which values are plausible, and their names in messages.

A flag such as ``--B-z`` has the *name* ``B_z`` of its Python argument. A `Quantity` reads text such
as 2mT into SI units, and writes it back.

The command rotates each spin of a singlet by electron spin resonance (ESR). A *preset* is a
published device, whose values the other flags change. A `Pair` holds a left and a right value.
"""

import argparse
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._experiment.pair import Pair
from .._support.version import __version__
from . import quantities
from .quantities import FIELD, FRACTION, FREQUENCY, NUMBER, RATE, TEMPERATURE, TIME, Quantity


class Setting(NamedTuple):
    """A flag that takes a number with a unit."""

    #: Its kind, such as a time, and its line in --help.
    quantity: Quantity
    help: str
    #: Outside this range of sizes, a value is more likely a slip of units than meant.
    plausible: tuple[float, float] = (0, math.inf)
    #: The unit that such a value was most likely meant in.
    usual_unit: str = ""
    #: Whether "none" is a value.
    optional: bool = False

    def read(self, text: str) -> float | None:
        return None if self.optional and text.lower() == "none" else self.quantity.read(text)

    def write(self, value: Any) -> str:
        if isinstance(value, Pair):
            return f"{self.write(value.left)}|{self.write(value.right)}"
        return "none" if value is None else self.quantity.write(value)


_LONGEST = ", or none for the longest that the spin flips allow"
#: The arguments of `Device.from_si`.
SETTINGS = {
    "g_factor": Setting(NUMBER, "electron g factor", (1e-3, 100)),
    "B_z": Setting(FIELD, "static field", (1e-5, 50), "mT"),
    "B_x": Setting(FIELD, "amplitude of the ESR field", (1e-9, 0.5), "mT"),
    "temperature": Setting(TEMPERATURE, "of the electrons", (1e-5, 10), "mK"),
    "crosstalk": Setting(FRACTION, "share of a drive that reaches the other spin"),
    "residual_exchange": Setting(FREQUENCY, "exchange that never switches off", (100, 1e12), "MHz"),
    "T1": Setting(TIME, "spin-flip time in a dot", (1e-12, 60), "us"),
    "T2": Setting(TIME, "coherence time in the dots" + _LONGEST, (1e-12, 0.5), "ns", optional=True),
    "T2_star": Setting(
        TIME, "Ramsey decay time from slow noise, or none", (1e-12, 0.5), "ns", optional=True
    ),
    "T1_channel": Setting(TIME, "spin-flip time in a channel", (1e-12, 60), "ns"),
    "T2_channel": Setting(
        TIME, "coherence time in the channels" + _LONGEST, (1e-12, 0.5), "ns", optional=True
    ),
    "tunnel_rate": Setting(RATE, "from dot to channel", (100, 1e13), "/ns"),
    "exit_rate": Setting(RATE, "from channel to detector", (100, 1e13), "/ns"),
    "travel_time": Setting(TIME, "from the release until the detectors open", (1e-15, 0.01), "ns"),
    "readout_error_up": Setting(FRACTION, "probability of reading spin up as down"),
    "readout_error_down": Setting(FRACTION, "probability of reading spin down as up"),
}
ANGLES = ("theta_left", "theta_right")
#: The ``offset`` of both pulses. It belongs to the steps, and so is not among the `SETTINGS`.
PULSE_OFFSET = Setting(FREQUENCY, "shift of both splittings during a pulse", (100, 1e12), "MHz")
_NUMERIC = (*SETTINGS, *ANGLES, "pulse_offset")
#: A whole number of radians beyond two full rotations was most likely meant in degrees.
_MAX_PLAUSIBLE_ANGLE = 4 * math.pi
# True, False and None are the spellings of the first release.
_MESOLVE = {"yes": True, "no": False, "auto": None, "true": True, "false": False, "none": None}
#: An argument in a message, with its value if one follows: T2, T2=None or decoherence='local'.
#: The word mesolve counts only before "=", since it also names the solver.
_ARGUMENT = re.compile(
    rf"(?<![\w-])(?P<name>{'|'.join(_NUMERIC)}|decoherence|mesolve(?==))\b(?:='?(?P<value>\w+)'?)?"
)


def flag(name: str) -> str:
    """Return the flag for a Python argument."""
    return "--" + name.replace("_", "-")


def with_flags(message: object) -> str:
    """Return one of the package's messages with flags in place of Python arguments."""

    def rename(match: re.Match[str]) -> str:
        """Return a match of `_ARGUMENT`, such as T2=None, as it is typed: --T2 none."""
        value = {"True": "yes", "False": "no", "None": "none"}.get(match["value"], match["value"])
        return flag(match["name"]) + (f" {value}" if value else "")

    text = re.sub(r"Pair\((\S+), (\S+)\)", r"\1 on the left and \2 on the right", str(message))
    text = re.sub(r"method='(\w+)'", r"the \1 run", text)
    # No flag stands for this option: a terminal always gets a bar.
    text = re.sub(r", and the option progress_bar[^.;]*", "", text)
    return _ARGUMENT.sub(rename, text)


def _read_mesolve(text: str) -> bool | None:
    if text.lower() not in _MESOLVE:
        raise argparse.ArgumentTypeError(f"must be yes, no or auto, got {text!r}")
    return _MESOLVE[text.lower()]


def make_parser(presets: Sequence[str], defaults: Mapping[str, Any]) -> argparse.ArgumentParser:
    """Return the parser. The first of `presets` is the default, and has the settings `defaults`."""
    parser = argparse.ArgumentParser(
        prog="python -m qutip_dqd",
        usage="%(prog)s [--preset NAME] [--plot FILE] [--json] [more flags; see --help]",
        description="Two electron spins start entangled, in the singlet. Turn the left and then "
        "the right one by ESR, release both and detect them: by the fast paths and by QuTiP's "
        "mesolve, with and without the rotating-wave approximation (RWA).",
        epilog="Example: %(prog)s --T2 500ns --B-x 2mT --theta-left 45deg --plot turnstile.png",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qutip-dqd {__version__}")

    pulses = parser.add_argument_group("the pulses", "Write 45deg, 3pi/8, or a number of radians.")
    # The default angles are π/2 and π/8.
    for side, divisor in (("left", 2), ("right", 8)):
        pulses.add_argument(
            f"--theta-{side}",
            type=quantities.read_angle,
            default=math.pi / divisor,
            metavar="ANGLE",
            help=f"how far the {side} spin is turned (default: pi/{divisor})",
        )
    pulses.add_argument(
        "--pulse-offset",
        type=PULSE_OFFSET.read,
        default=0.0,
        metavar="FREQUENCY",
        help=f"{PULSE_OFFSET.help} (default: 0)",
    )

    # A flag of the device that is not given is left out of the result, so the preset's value holds.
    device = parser.add_argument_group(
        "the device",
        "Each flag changes one value of the preset. Write 500ns, 2mT, 100mK, 2/ns, 3MHz or 10%; a "
        f"bare number is in s, T, K, 1/s or rad/s. The defaults shown are those of {presets[0]}.",
        argument_default=argparse.SUPPRESS,
    )
    device.add_argument(
        "--preset",
        type=lambda text: text.lower().replace("-", "_"),
        choices=presets,
        default=presets[0],
        metavar="NAME",
        help=f"a published device: {', '.join(presets)} (default: %(default)s)",
    )
    for name, setting in SETTINGS.items():
        # A setting that the default preset leaves out is shown as none if it may be, and else as 0.
        default = setting.write(defaults.get(name, None if setting.optional else 0))
        device.add_argument(
            flag(name),
            type=setting.read,
            metavar=setting.quantity.name.upper(),
            help=f"{setting.help} (default: {default})",
        )
    device.add_argument(
        "--decoherence",
        # In the uniform model all coherences decay at one rate.
        choices=("uniform", "local"),
        help="the paper's model, or a bath for each spin (default: uniform)",
    )

    run = parser.add_argument_group("the run")
    run.add_argument(
        "--mesolve",
        type=_read_mesolve,
        metavar="{yes,no,auto}",
        help="whether to check with mesolve (default: auto, if that takes under a minute)",
    )
    run.add_argument("--plot", type=Path, metavar="FILE", help="save a figure of the experiment")
    run.add_argument("--json", action="store_true", help="print the results as JSON, in SI units")
    return parser


def with_negative_values_joined(arguments: Iterable[str]) -> list[str]:
    """Join values such as -pi/4 and -45deg to their flags, or argparse takes them for flags."""
    numeric = [flag(name) for name in _NUMERIC]
    words: list[str] = []
    for word in arguments:
        if words and words[-1] in numeric and re.match(r"-([\d.π]|pi|inf)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def hints(request: Mapping[str, Any]) -> Iterator[str]:
    """Yield a sentence for each parsed flag in `request` whose value looks like a slip of units."""
    for name in ANGLES:
        angle = request[name]
        if angle.is_integer() and abs(angle) > _MAX_PLAUSIBLE_ANGLE:
            yield (
                f"{flag(name)} {angle:g} is in radians, and makes {abs(angle) / math.tau:.3g} "
                f"turns. Did you mean {angle:g}deg?"
            )
    for name, setting in (SETTINGS | {"pulse_offset": PULSE_OFFSET}).items():
        value, (low, high) = request.get(name), setting.plausible
        if not value or not math.isfinite(value) or low <= abs(value) <= high:
            continue
        hint = f"{flag(name)} {setting.write(value)} is unusually "
        hint += "large." if abs(value) > high else "small."
        # Would the same number be plausible with the usual unit after it?
        in_usual_unit = f"{value:.6g}{setting.usual_unit}"
        if low <= abs(setting.read(in_usual_unit) or 0) <= high:
            hint += f" A bare number is in SI units; did you mean {in_usual_unit}?"
        yield hint
