"""Long calls say so early, show a bar, and stop when interrupted."""

import itertools
import threading
import time
import warnings

import numpy as np
import pytest

import qutip_dqd as dqd
from qutip_dqd._support import progress

MANY = dqd.Device(rabi=np.linspace(1, 2, 40_000), larmor=100, T2=20)
ONE = dqd.Device(rabi=1, larmor=100, T2=1e3)
DISTINCT = [dqd.Pulse("left", duration=3 + k / 1000) for k in range(3000)]
SAMPLED = dqd.rabi("left", 900, envelope=dqd.gaussian(samples=50_000))
#: Each would take from minutes to days.
ENDLESS = {
    "train": lambda: dqd.outcomes(MANY, dqd.rabi("left", 3) * 100_000),
    "distinct steps": lambda: dqd.spin_state(MANY, DISTINCT * 5),
    "samples": lambda: dqd.solve(MANY, SAMPLED, [500]),
    "no RWA": lambda: dqd.outcomes(MANY, SAMPLED, rwa=False),
    "T2_star": lambda: dqd.outcomes(
        ONE.replace(T2_star=3), dqd.rabi("left", 1500, exchange=0.1), "uu", rwa=False
    ),
    "close carriers": lambda: dqd.outcomes(
        ONE.replace(T2=None),
        dqd.Simultaneous(*[dqd.Pulse("left", duration=1e7, detuning=d) for d in (0, 1e-7)]),
    ),
    "chsh": lambda: dqd.chsh(MANY.replace(T2_star=0.1), rwa=False),
    "sample": lambda: dqd.sample(MANY, SAMPLED, 10),
    "propagator": lambda: dqd.gate_fidelity(MANY, SAMPLED, "cz"),
    "mesolve": lambda: dqd.outcomes(ONE.replace(T2=None), dqd.rabi("left", 1e9), method="mesolve"),
}


@pytest.mark.filterwarnings("ignore::qutip_dqd.CostWarning")
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", ENDLESS)
@pytest.mark.slow
def test_an_interrupt_ends_the_call_and_its_threads(name, threads, monkeypatch):
    report, count = progress._Job.report, itertools.count()

    def interrupt(job, fraction):
        if threading.current_thread() is threading.main_thread() and next(count) == 2:
            raise KeyboardInterrupt
        report(job, fraction)

    monkeypatch.setattr(progress._Job, "report", interrupt)
    before = threading.active_count()
    with dqd.limits(threads=threads), pytest.raises(KeyboardInterrupt):
        ENDLESS[name]()
    assert threading.active_count() <= before
    monkeypatch.undo()
    assert dqd.probability(ONE, [], "odd") == pytest.approx(1)


@pytest.mark.parametrize("name", ENDLESS)
def test_a_long_call_says_so_early(name, monkeypatch):
    monkeypatch.setattr(progress, "TRIAL", 0.05)
    monkeypatch.setattr(progress, "PATIENCE", 2.0)
    with pytest.raises(dqd.CostWarning, match=r"take (about )?[\d,]+ (seconds|minutes|hours|days)"):
        ENDLESS[name]()


def test_the_estimate_comes_from_the_clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(progress, "TRIAL", 1.5)

    def work(seconds):
        with progress.watched("work"):
            # Other threads go on reporting while one of them waits for the compiler.
            with progress.portion(0.001), progress.untimed():
                for _ in progress.each(range(10)):
                    now[0] += 100
            for _ in progress.each(range(10)):
                for _ in progress.each(range(10)):
                    now[0] += seconds / 100

    work(59)
    with pytest.warns(dqd.CostWarning, match="work will take about 10 minutes") as caught:
        work(600)
    assert len(caught) == 1


def test_slow_preparation_is_not_taken_for_the_pace_of_the_work(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(progress, "TRIAL", 1.5)
    with warnings.catch_warnings(action="error"), progress.watched("work"):
        now[0] += 5
        for _ in progress.each(range(1000)):
            now[0] += 0.01


@pytest.mark.parametrize(
    "call",
    [
        lambda **bar: dqd.outcomes(MANY, DISTINCT[:3], **bar),
        lambda **bar: dqd.spin_state(ONE.replace(T2_star=9), DISTINCT[:3], **bar),
        lambda **bar: dqd.probability(ONE, DISTINCT[:3], "d*", method="mesolve", **bar),
        lambda **bar: dqd.propagator(ONE, DISTINCT[:3], **bar),
        lambda **bar: dqd.gate_fidelity(ONE, DISTINCT[:3], "cz", **bar),
        lambda **bar: dqd.sample(ONE, DISTINCT[:3], 100_000, **bar),
        lambda **bar: dqd.chsh(ONE, **bar),
        lambda **bar: dqd.classical_bound(ONE, **bar),
        lambda **bar: dqd.witness(ONE, **bar),
    ],
)
def test_one_bar_for_the_whole_call(call, capsys):
    call(progress_bar="text")
    lines = capsys.readouterr().out.splitlines()
    assert [line.split("%")[0] for line in lines[:-1]] == [f"{n:.1f}" for n in range(10, 101, 10)]
    with pytest.raises(ValueError, match=r"progress_bar.*'txt'"):
        call(progress_bar="txt")
