"""Print every benchmark as a Markdown table."""

import argparse
import importlib.util

import qutip_dqd as dqd

from . import (
    any_system,
    batch_sizes,
    beyond_rwa,
    charge,
    control,
    features,
    footprint,
    gates,
    noise,
    ordinary_systems,
    qutip_scripts,
    real_devices,
    rwa,
    timing,
    trains,
)

# In this order: the last three print under the table.
WORKLOADS = {
    function.__name__: function
    for function in (
        rwa.protocol,
        rwa.angle_map,
        rwa.single_call,
        beyond_rwa.one_pulse,
        beyond_rwa.batch,
        rwa.devices,
        real_devices.silicon,
        real_devices.chevron,
        trains.random_gates,
        gates.cz_map,
        control.gradient,
        control.robust_pulse,
        charge.leakage_map,
        charge.repeated_readout,
        noise.noisy_cz,
        noise.decoupling,
        noise.long_trains,
        noise.scans,
        ordinary_systems.ordinary_systems,
        any_system.any_system,
        qutip_scripts.qutip_scripts,
        features.shots,
        footprint.import_time,
        footprint.ten_million,
        ordinary_systems.large_systems,
        batch_sizes.batch_sizes,
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(WORKLOADS)}; all by default")
names = parser.parse_args().names or list(WORKLOADS)
if unknown := set(names) - set(WORKLOADS):
    parser.error(f"names must be among {', '.join(WORKLOADS)}, got {', '.join(unknown)}")

dqd.about()
if not importlib.util.find_spec("dynamiqs"):
    print('dynamiqs is left out; pip install ".[benchmark]" adds it')
print(f"\n{timing.HEADER}")
for name, function in WORKLOADS.items():
    if name in names:
        function()
