"""The command's results as plain data, and that data as JSON or as text.

`request` holds the parsed flags by name, and `settings` the arguments of `Device.from_si` that they
lead to. A *run* is one way to solve the experiment: a fast path or mesolve, with or without the
rotating-wave approximation (RWA). Distances between runs are trace distances.

`RUNS` gives each run's (method, whether it makes the RWA). `rwa_error` is the largest distance
between the runs with and without it, and `solver_error` that between mesolve and its fast path.
`ANGLES` names the left and the right pulse's angle. `SETTINGS[name].write` gives a value as its
flag takes it, with a `Pair` as left|right. `with_flags` puts flags in place of the Python arguments
in a message.

The experiment is the singlet, an ESR (electron spin resonance) pulse on each spin, and a reading.
The request's ``preset`` names the published device that the flags change, and its ``pulse_offset``
is a shift of both Zeeman splittings during the pulses, in rad/s. `FREQUENCY.write` gives rad/s as
text in hertz, and `flag` turns B_z into --B-z.

A device's ``larmor`` (Zeeman) and ``rabi`` frequencies are angular. Its ``decoherence`` names the
model: "uniform", with one rate for all coherences, or "local", with a bath for each spin. Its
``tunnel_rate``, from dot to channel, is None if it has no channels. The spins are then read in the
dots, and are otherwise *released* to the detectors.

A `Comparison` holds, by run: the `results`, their `run_times` in seconds, why any was `skipped`,
and mesolve's `solver_distances` (times,). Its `rwa_distance` (times,) is None if a run that it
needs was skipped. `outcomes` gives the chances of reading each of `basis.SPINS`: ↑↑, ↑↓, ↓↑, ↓↓.
"""

import json
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._experiment import basis
from .._experiment.device import Device
from .._experiment.pair import Pair
from .._solving.comparison import RUNS, Comparison
from .._solving.solver import outcomes
from .._support.version import __version__
from .flags import ANGLES, SETTINGS, flag, with_flags
from .quantities import FREQUENCY

_READINGS = {"uu": "up,up", "ud": "up,down", "du": "down,up", "dd": "down,down"}


def findings(
    request: Mapping[str, Any], settings: Mapping[str, Any], device: Device, comparison: Comparison
) -> dict[str, Any]:
    """Return all that the command reports. What was not computed is None."""
    # `comparison.results` holds each run's `Result`, whose populations are (times, 36 levels).
    released = next(iter(comparison.results.values())).released
    # The four spin states with both electrons in the detectors (X), or else in the dots (D).
    read_levels = basis.levels("XX" if released else "DD")
    # Row k holds the readings of spin state k, so this matrix adds the readout errors.
    readout = np.array([outcomes(device, steps=[], state=spins) for spins in basis.SPINS])
    runs = {}
    for name, result in comparison.results.items():
        distance = comparison.solver_distances.get(name)
        readings = result.populations[-1, read_levels] @ readout
        runs[name] = {
            "rwa": result.rwa,
            "outcomes": dict(zip(_READINGS, readings.tolist(), strict=True)),
            "seconds": comparison.run_times[name],
            "distance_from_fast_path": None if distance is None else float(distance.max()),
        }
    return {
        "version": __version__,
        "preset": request["preset"],
        **{name: request[name] for name in (*ANGLES, "pulse_offset")},
        "device": {**settings, "larmor": device.larmor, "rabi": device.rabi},
        "released": released,
        "runs": runs,
        "left_out": {name: with_flags(why) for name, why in comparison.skipped.items()},
        "rwa_error": None if comparison.rwa_distance is None else comparison.rwa_error,
        "solver_error": comparison.solver_error if comparison.solver_distances else None,
    }


def as_json(results: Mapping[str, Any]) -> str:
    """Return strict JSON, in which an infinite time is the text "inf"."""
    return json.dumps(_plain(results), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """Return nested dicts with each `Pair` and each infinity in a form that JSON has."""
    if isinstance(value, Pair):
        value = {"left": value.left, "right": value.right}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return "inf" if value == math.inf else value


def heading(request: Mapping[str, Any], settings: Mapping[str, Any], device: Device) -> str:
    """Return the experiment in words, with the device as the flags that would give it."""
    left, right = (request[name] for name in ANGLES)
    ending = "read in the dots" if device.tunnel_rate is None else "release"
    if request["pulse_offset"]:
        ending = f"each with an offset of {FREQUENCY.write(request['pulse_offset'])}, {ending}"
    # `SETTINGS` has the device's numeric flags. The model of decoherence is always shown.
    values = {name: SETTINGS[name].write(settings[name]) for name in SETTINGS if name in settings}
    values["decoherence"] = device.decoherence
    # The no-break space keeps each flag on one line with its value.
    unbroken = " ".join(f"{flag(name)}\xa0{value}" for name, value in values.items())
    flag_lines = textwrap.fill(
        unbroken, width=80, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    ).replace("\xa0", " ")
    sides = " (left|right)" if "|" in flag_lines else ""
    return (
        f"Singlet, ESR left by {left:.4g} rad, ESR right by {right:.4g} rad, {ending}\n"
        f"Device{sides}, from the preset {request['preset']}:\n{flag_lines}\n"
        f"Larmor frequency {_in_hertz(device.larmor)}, Rabi frequency {_in_hertz(device.rabi)}\n"
    )


def _in_hertz(angular: Any) -> str:
    if isinstance(angular, Pair):
        return f"{_in_hertz(angular.left)}|{_in_hertz(angular.right)}"
    return FREQUENCY.write(angular)


def as_text(results: Mapping[str, Any]) -> str:
    """Return the `findings` as two tables: the readings, and each run's time and distance."""
    readings = [["detected", *_READINGS.values()]]
    for name, run in results["runs"].items():
        readings.append([name, *[f"{p:.10f}" for p in run["outcomes"].values()]])
    lines = ["".join(f"{cell:<14}" for cell in row) for row in readings]

    # The columns' widths, in characters, fit their longest entries.
    lines += ["", f"{'run':<14}{'RWA':<5}{'time (s)':<11}distance from fast path"]
    for name, (_, rwa) in RUNS.items():
        run = results["runs"].get(name, {})
        seconds = f"{run['seconds']:.3g}" if run else "left out"
        distance = run.get("distance_from_fast_path")
        distance_text = "" if distance is None else f"{distance:.1e}"
        lines.append(f"{name:<14}{'yes' if rwa else 'no':<5}{seconds:<11}{distance_text}")
    for name in ("rwa_error", "solver_error"):
        if results[name] is not None:
            lines.append(f"{name} = {results[name]:.2e}")
    lines += [f"{name} was left out: {why}" for name, why in results["left_out"].items()]
    return "\n".join(line.rstrip() for line in lines)
