"""Run the paper's experiment on a published device, by the fast paths and by mesolve.

The singlet gets one pulse on each spin, and is then released and detected. `request` holds the
parsed flags by name, and `settings` the arguments of `Device.from_si`: the preset's, changed by the
flags. ``flags.with_flags`` rewrites an error's Python arguments as flags.

A *preset* is a published device, in SI units. A device's ``larmor`` (Zeeman) and ``rabi``
frequencies are in proportion to the static field B_z and the drive B_x. Its ``decoherence`` names
the model of decay, and ``tunnel_rate`` and ``exit_rate`` lead from dot to channel to detector.
`flags.SETTINGS` has the device's numeric flags, and `flags.ANGLES` names the left and the right
pulse's angle. ``pulse_offset`` shifts both splittings during the pulses. The *fast paths* are the
package's own solvers, with and without the rotating-wave approximation (RWA).
"""

import contextlib
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from . import Device, Pulse, Release, compare, esr_time, presets, time_grid
from ._command_line import flags, report
from ._experiment.steps import Step
from ._solving.comparison import Comparison
from ._support import checks

#: Each preset's g factor and temperature, with which its frequencies become fields again. For
#: silicon both are assumed.
_PRESETS: dict[str, Mapping[str, float]] = {
    "gaas_turnstile": presets.TURNSTILE,
    "gaas": presets.GAAS,
    "si_sige": {"g_factor": 2.0, "temperature": 0.0},
    "si_mos": {"g_factor": 2.0, "temperature": 0.0},
}
#: `time_grid` ends when 99% of the pairs are detected. After this many times as long, it is all
#: but 1e-20 of them.
_TO_FULL_DETECTION = 10
#: The exit status by which shells know Ctrl-C.
_INTERRUPTED = 130
#: Results and messages are printed in ASCII, so that they are the same in every terminal.
_ASCII = str.maketrans(
    {"↑": "u", "↓": "d", "·": " * ", "×": "x", "≥": ">=", "≤": "<=", "−": "-", "π": "pi", "µ": "u"}
)


def _preset_settings(name: str) -> dict[str, Any]:
    """Return the arguments with which `Device.from_si` gives a preset."""
    # `default` shows each field's default. Only rabi has none, and its value here is not used.
    device, default = getattr(presets, name)(), Device(rabi=1)
    per_tesla = Device.from_si(g_factor=_PRESETS[name]["g_factor"], B_z=1, B_x=1)
    settings = {"B_z": device.larmor / per_tesla.larmor, "B_x": device.rabi / per_tesla.rabi}
    # Flags such as B_z are no fields of a Device, and give None on both sides.
    for field in (*flags.SETTINGS, "decoherence"):
        if getattr(device, field, None) != getattr(default, field, None):
            settings[field] = getattr(device, field)
    return settings | dict(_PRESETS[name])


def _experiment(
    request: Mapping[str, Any], settings: Mapping[str, Any]
) -> tuple[Device, list[Step]]:
    """Return the device and its steps. A device without channels is read in the dots."""
    device = Device.from_si(**settings)
    if settings["B_x"] == 0:
        raise ValueError("B_x must be > 0 for a pulse to turn a spin, got 0")
    # `checks.scalar` returns one number, or refuses it by name if it is outside the range.
    offset = checks.scalar("pulse_offset", request["pulse_offset"], checks.FINITE)
    pulses: list[Step] = []
    for side, name in zip(("left", "right"), flags.ANGLES, strict=True):
        angle = checks.scalar(name, request[name], checks.ANGLE)
        pulses.append(Pulse(side, angle=angle, offset=offset))
    if device.tunnel_rate is not None and device.exit_rate is not None:
        return device, [*pulses, Release()]
    for name in ("tunnel_rate", "exit_rate", "travel_time", "T1_channel", "T2_channel"):
        if name in request:
            raise ValueError(
                f"{name} is about the channels, which --preset {request['preset']} does not have; "
                "give both tunnel_rate and exit_rate to add them"
            )
    return device, pulses


def _plot_file_problem(path: Path) -> str | None:
    """Return what is wrong with the file for --plot, if anything."""
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        return f"--plot must end in one of .{', .'.join(formats)}, got {str(path)!r}"
    if path.is_dir() or not path.parent.is_dir():
        return f"--plot must be a file in a folder that exists, got {str(path)!r}"
    return None


def _compare(device: Device, steps: list[Step], mesolve: bool | None) -> Comparison:
    """Solve by every method. `mesolve` says whether to run that too; None, if it is quick."""
    # Output times that resolve each step and the transport, and the time at which the pulses end.
    tlist, release = time_grid(device, steps), esr_time(device, steps)
    tlist = np.append(tlist, release + _TO_FULL_DETECTION * (tlist[-1] - release))
    # A log file gets lines of progress only from a run that is long.
    # "enhanced" is QuTiP's bar that redraws its line, which suits a terminal.
    bar = "enhanced" if sys.stderr.isatty() else None
    if bar and mesolve is not False:
        _say("Checking with mesolve, first with the RWA and then without:", sys.stderr)
    # QuTiP's bars print to standard output, which is kept for the results.
    with contextlib.redirect_stdout(sys.stderr):
        return compare(device, steps, tlist, mesolve=mesolve, progress_bar=bar)


def _save_plot(device: Device, steps: list[Step], path: Path) -> None:
    from matplotlib.figure import Figure

    from . import plot

    figure = Figure(figsize=(10, 4.6), layout="constrained")
    # The device's times are in seconds.
    plot.overview(device, steps, device_unit="s", fig=figure)
    figure.savefig(path, dpi=150)


def _say(text: str, stream: TextIO) -> None:
    """Print `text`, with escapes for whatever the stream cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    _say(f"warning: {flags.with_flags(message).translate(_ASCII)}", sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with these `arguments`; by default with the process's."""
    # Read the flags. --help shows the values of the default preset, the GaAs turnstile.
    parser = flags.make_parser(list(_PRESETS), defaults=presets.TURNSTILE)
    words = sys.argv[1:] if arguments is None else arguments
    request = vars(parser.parse_args(flags.with_negative_values_joined(words)))
    path = request["plot"]
    if path and (problem := _plot_file_problem(path)):
        parser.error(problem)
    for hint in flags.hints(request):  # on values that look like a slip of units
        _say(f"hint: {hint}", sys.stderr)
    settings = _preset_settings(request["preset"])
    settings |= {k: request[k] for k in (*flags.SETTINGS, "decoherence") if k in request}

    # Solve and print. A refused value ends the command with the status 2.
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            device, steps = _experiment(request, settings)
            if not request["json"]:
                _say(report.heading(request, settings, device), sys.stdout)
            comparison = _compare(device, steps, request["mesolve"])
            results = report.findings(request, settings, device, comparison)
        except (ValueError, MemoryError) as error:
            parser.error(flags.with_flags(error).translate(_ASCII))
        except KeyboardInterrupt:
            parser.exit(_INTERRUPTED, "\nStopped. --mesolve no leaves out the slow runs.\n")
        write = report.as_json if request["json"] else report.as_text
        _say(write(results).translate(_ASCII), sys.stdout)

        if path:
            try:
                _save_plot(device, steps, path)
            except (OSError, RuntimeError, ValueError, MemoryError) as error:
                parser.exit(1, f"could not write --plot {path}: {error}\n")
            except KeyboardInterrupt:
                parser.exit(_INTERRUPTED, f"\nStopped while drawing --plot {path}.\n")
            _say(f"Saved {path}", sys.stderr if request["json"] else sys.stdout)


if __name__ == "__main__":
    main()
