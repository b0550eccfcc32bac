"""Run the paper's experiment on a GaAs turnstile, by the fast paths and by mesolve."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from . import Device, __version__, compare, presets, time_grid, turnstile

_HELP = {
    "g_factor": "electron g factor",
    "B_z": "static field in T",
    "B_x": "amplitude of the ESR field in T",
    "temperature": "in K",
    "crosstalk": "fraction of a drive that reaches the other spin",
    "T1": "spin-flip time in a dot in s",
    "T2": "coherence time in the dots in s, or None for the longest allowed",
    "T1_channel": "spin-flip time in a channel in s",
    "T2_channel": "coherence time in the channels in s, or None",
    "tunnel_rate": "from dot to channel in 1/s",
    "exit_rate": "from channel to exit in 1/s",
    "travel_time": "until the exits open in s",
}


_MESOLVE = {"None": None, "True": True, "False": False}


def angle(text: str) -> float:
    """Read radians, as a number or in a form such as pi/2 or 3pi/8."""
    factor, pi, divisor = text.replace("*", "").partition("pi")
    if not pi:
        return float(text)
    if divisor and (divisor[0] != "/" or not float(divisor[1:])):
        raise ValueError(text)
    multiple = float(factor + "1" if factor in ("", "-") else factor)
    return multiple * math.pi / float(divisor[1:] or 1)


def time_or_none(text: str) -> float | None:
    """Read a coherence time."""
    return None if text.lower() == "none" else float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m qutip_dqd",
        description="Start from the singlet, turn the left and then the right spin by ESR, release "
        "both and detect them: by the fast paths and by QuTiP's mesolve, with and without the "
        "rotating-wave approximation (RWA).",
        epilog="Join a negative value to its flag, as in --theta-left=-pi/4.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qutip-dqd {__version__}")
    for side, parts in (("left", 2), ("right", 8)):
        text = f"angle of the {side} pulse in radians (default: pi/{parts})"
        parser.add_argument(
            f"--theta-{side}", type=angle, default=math.pi / parts, metavar="X", help=text
        )
    for name, text in _HELP.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=time_or_none if name.startswith("T2") else float,
            default=presets.TURNSTILE[name],
            metavar="X",
            help=f"{text} (default: %(default)g)",
        )
    parser.add_argument(
        "--decoherence",
        choices=("uniform", "local"),
        default="uniform",
        help="the paper's model, or a bath for each spin (default: uniform)",
    )
    parser.add_argument(
        "--mesolve",
        choices=_MESOLVE,
        default="None",
        help="whether to run mesolve (default: None, which runs it if that takes under a minute)",
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="save the populations as a figure"
    )
    return parser


def _check_plot_file(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot must end in one of .{', .'.join(formats)}, got {str(path)!r}")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--plot must be a file in a folder that exists, got {str(path)!r}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = _parser()
    settings = vars(parser.parse_args(arguments))
    angles, path = [settings.pop("theta_left"), settings.pop("theta_right")], settings.pop("plot")
    mesolve = _MESOLVE[settings.pop("mesolve")]
    try:
        device, steps = Device.from_si(**settings), turnstile(*angles)
        if settings["B_x"] == 0:
            raise ValueError("B_x must be > 0 for a pulse to turn a spin, got 0")
        tlist = time_grid(device, steps)
        if path:
            _check_plot_file(path)
    except ValueError as error:
        parser.error(str(error))

    print(f"Singlet, ESR left by {angles[0]:.4g} rad, ESR right by {angles[1]:.4g} rad, release")
    print(device, end="\n\n", flush=True)
    # By ten times the grid's length, all but 1e-20 of the pairs are detected.
    comparison = compare(device, steps, np.append(tlist, 10 * tlist[-1]), mesolve=mesolve)
    headings = ("up,up", "up,down", "down,up", "down,down")
    print(f"{'detected':<14}" + "".join(f"{heading:<14}" for heading in headings).rstrip())
    for name, result in comparison.results.items():
        print(f"{name:<14}" + "  ".join(f"{p:.10f}" for p in result.populations[-1, -4:]))
    print(f"\n{comparison}")

    if path:
        from matplotlib.figure import Figure

        from . import plot, solve

        figure = Figure(figsize=(7, 6), layout="constrained")
        result = solve(device, steps, tlist)
        for ax, which in zip(
            figure.subplots(2), ("places", [1, 2, 3, 4, 33, 34, 35, 36]), strict=True
        ):
            plot.populations(result, which, device_unit="s", ax=ax)
        try:
            figure.savefig(path, dpi=150)
        except OSError as error:
            parser.exit(1, f"could not write --plot {path}: {error.strerror}\n")
        print(f"Saved {path}")


if __name__ == "__main__":
    main()
