"""What a run found, as plain data, and that data as JSON or as text."""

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
    released = next(iter(comparison.results.values())).released
    last_place = basis.levels("XX" if released else "DD")
    # Row k holds the readings of spin state k, so this matrix adds the readout errors.
    readout = np.array([outcomes(device, [], spins) for spins in basis.SPINS])
    runs = {}
    for name, result in comparison.results.items():
        distance = comparison.solver_distances.get(name)
        read = result.populations[-1, last_place] @ readout
        runs[name] = {
            "rwa": result.rwa,
            "outcomes": dict(zip(_READINGS, read.tolist(), strict=True)),
            "seconds": comparison.run_times[name],
            "distance_from_fast_path": None if distance is None else float(distance.max()),
        }
    return {
        "version": __version__,
        "preset": request["preset"],
        **{name: request[name] for name in ANGLES},
        "device": {**settings, "larmor": device.larmor, "rabi": device.rabi},
        "released": released,
        "runs": runs,
        "left_out": {name: with_flags(why) for name, why in comparison.skipped.items()},
        "rwa_error": None if comparison.rwa_distance is None else comparison.rwa_error,
        "solver_error": comparison.solver_error if comparison.solver_distances else None,
    }


def as_json(found: Mapping[str, Any]) -> str:
    """Return strict JSON, in which an infinite time is the text "inf"."""
    return json.dumps(_plain(found), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, Pair):
        value = {"left": value.left, "right": value.right}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return "inf" if value == math.inf else value


def heading(request: Mapping[str, Any], settings: Mapping[str, Any], device: Device) -> str:
    """Return the experiment in words, with the device as the flags that would give it."""
    left, right = (request[name] for name in ANGLES)
    ending = "read in the dots" if device.tunnel_rate is None else "release"
    # The no-break space keeps each flag on one line with its value.
    words = [f"{flag(k)}\xa0{v.write(settings[k])}" for k, v in SETTINGS.items() if k in settings]
    words.append(f"--decoherence\xa0{device.decoherence}")
    listed = textwrap.fill(
        " ".join(words), 80, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )
    sides = " (left|right)" if "|" in listed else ""
    return (
        f"Singlet, ESR left by {left:.4g} rad, ESR right by {right:.4g} rad, {ending}\n"
        f"Device{sides}, from the preset {request['preset']}:\n"
        + listed.replace("\xa0", " ")
        + "\n"
        f"Larmor frequency {_in_hertz(device.larmor)}, Rabi frequency {_in_hertz(device.rabi)}\n"
    )


def _in_hertz(angular: Any) -> str:
    if isinstance(angular, Pair):
        return f"{_in_hertz(angular.left)}|{_in_hertz(angular.right)}"
    return FREQUENCY.write(angular / math.tau)


def as_text(found: Mapping[str, Any]) -> str:
    """Return the readings, the cost of each run, and how far the runs differ."""
    readings = [["detected", *_READINGS.values()]]
    for name, run in found["runs"].items():
        readings.append([name, *[f"{p:.10f}" for p in run["outcomes"].values()]])
    lines = ["".join(f"{cell:<14}" for cell in row) for row in readings]

    lines += ["", f"{'run':<14}{'RWA':<5}{'time (s)':<11}distance from fast path"]
    for name, (_, rwa) in RUNS.items():
        run = found["runs"].get(name, {})
        took = f"{run['seconds']:.3g}" if run else "left out"
        distance = run.get("distance_from_fast_path")
        gap = "" if distance is None else f"{distance:.1e}"
        lines.append(f"{name:<14}{'yes' if rwa else 'no':<5}{took:<11}{gap}")
    lines += [
        f"{k} = {found[k]:.2e}" for k in ("rwa_error", "solver_error") if found[k] is not None
    ]
    lines += [f"{name} was left out: {why}" for name, why in found["left_out"].items()]
    return "\n".join(line.rstrip() for line in lines)
