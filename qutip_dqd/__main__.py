"""Run the paper's experiment on a published device, by the fast paths and by mesolve."""

import contextlib
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from . import Device, Pair, compare, esr_time, presets, time_grid, turnstile
from ._command_line import flags, report
from ._experiment.steps import Step
from ._solving.comparison import Comparison

#: Each preset's g factor and temperature, which turn its frequencies back into fields. For silicon
#: both are assumed.
_PRESETS: dict[str, Mapping[str, float]] = {
    "gaas_turnstile": presets.TURNSTILE,
    "gaas": presets.GAAS,
    "si_sige": {"g_factor": 2.0, "temperature": 0.0},
    "si_mos": {"g_factor": 2.0, "temperature": 0.0},
}
_ASCII = str.maketrans(
    {"↑": "u", "↓": "d", "·": " * ", "×": "x", "≥": ">=", "≤": "<=", "−": "-", "π": "pi", "µ": "u"}
)


def _preset_settings(name: str) -> dict[str, Any]:
    """Return the arguments with which `Device.from_si` gives a preset."""
    device, default = getattr(presets, name)(), Device(rabi=1)
    per_tesla = Device.from_si(g_factor=_PRESETS[name]["g_factor"], B_z=1, B_x=1)
    settings = {
        "B_z": _divided(device.larmor, per_tesla.larmor),
        "B_x": _divided(device.rabi, per_tesla.rabi),
    }
    for field in (*flags.SETTINGS, "decoherence"):
        if getattr(device, field, None) != getattr(default, field, None):
            settings[field] = getattr(device, field)
    return settings | dict(_PRESETS[name])


def _divided(value: Any, divisor: Any) -> Any:
    if isinstance(value, Pair):
        return Pair(value.left / divisor, value.right / divisor)
    return value / divisor


def _experiment(
    request: Mapping[str, Any], settings: Mapping[str, Any]
) -> tuple[Device, list[Step]]:
    """Return the device and its steps. A device without channels is read in the dots."""
    device = Device.from_si(**settings)
    if settings["B_x"] == 0:
        raise ValueError("B_x must be > 0 for a pulse to turn a spin, got 0")
    steps = turnstile(request["theta_left"], request["theta_right"])
    if device.tunnel_rate is not None and device.exit_rate is not None:
        return device, steps
    for name in ("tunnel_rate", "exit_rate", "travel_time", "T1_channel", "T2_channel"):
        if name in request:
            raise ValueError(
                f"{name} is about the channels, which --preset {request['preset']} does not have; "
                "give both tunnel_rate and exit_rate to add them"
            )
    return device, steps[:-1]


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
    tlist, release = time_grid(device, steps), esr_time(device, steps)
    # By ten times the grid's transport, all but 1e-20 of the pairs are detected.
    tlist = np.append(tlist, release + 10 * (tlist[-1] - release))
    # A log file gets lines of progress only from a run that is long.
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
    plot.overview(device, steps, device_unit="s", fig=figure)
    figure.savefig(path, dpi=150)


def _say(text: str, stream: TextIO) -> None:
    """Print `text`, with escapes for whatever the stream cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    _say(f"warning: {flags.with_flags(message).translate(_ASCII)}", sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = flags.make_parser(list(_PRESETS), presets.TURNSTILE)
    request = vars(
        parser.parse_args(flags.joined(sys.argv[1:] if arguments is None else arguments))
    )
    path, messages = request["plot"], sys.stderr if request["json"] else sys.stdout
    if path and (problem := _plot_file_problem(path)):
        parser.error(problem)
    for hint in flags.hints(request):
        _say(f"hint: {hint}", sys.stderr)
    settings = _preset_settings(request["preset"])
    settings |= {k: request[k] for k in (*flags.SETTINGS, "decoherence") if k in request}

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            device, steps = _experiment(request, settings)
            if not request["json"]:
                _say(report.heading(request, settings, device), sys.stdout)
            comparison = _compare(device, steps, request["mesolve"])
            found = report.findings(request, settings, device, comparison)
        except (ValueError, MemoryError) as error:
            parser.error(flags.with_flags(error).translate(_ASCII))
        except KeyboardInterrupt:
            parser.exit(130, "\nStopped. --mesolve no leaves out the slow runs.\n")
        _say(
            report.as_json(found) if request["json"] else report.as_text(found).translate(_ASCII),
            sys.stdout,
        )

        if path:
            try:
                _save_plot(device, steps, path)
            except (OSError, RuntimeError, ValueError, MemoryError) as error:
                parser.exit(1, f"could not write --plot {path}: {error}\n")
            _say(f"Saved {path}", messages)


if __name__ == "__main__":
    main()
