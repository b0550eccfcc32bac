"""Watch long work: share it among threads, show its progress, warn of its length, and stop it.

An entry point runs inside `watched`, which starts a *job*. Running code holds a *share* of it: the
fraction of the job that it has still to report as done. Loops go through `each` or `in_parallel`,
which split the current share among their items, so nested loops add up to one fraction done. Each
report is also a moment at which the work can stop.
"""

import contextvars
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias, TypeVar

import numpy as np
from qutip.ui.progressbar import progress_bars

from . import checks, messages, resources

Item = TypeVar("Item")
Answer = TypeVar("Answer")
#: A kind of progress bar, as QuTiP names them.
Bar: TypeAlias = bool | str | None

#: A call that is expected to take longer than this many seconds says so.
PATIENCE = 60.0
#: The expectation comes from timing the first seconds of the work.
TRIAL = 1.5
#: While threads work, the caller's thread draws the bar and notices Ctrl-C this often, in seconds.
_POLL_SECONDS = 0.1
#: Items that are submitted ahead for each thread. More would hold their answers in memory.
_ITEMS_PER_THREAD = 3

# Once glibc has freed a block of 16 MB, it keeps the memory of working arrays for the next ones
# and does not ask the system for it again. That asking takes up to half the time of a call.
np.empty(2**21)


class CostWarning(UserWarning):
    """A request is valid, but will take over a minute, or far longer than another spelling."""


class Progress:
    """One of QuTiP's progress bars, moved by fractions of the whole run."""

    #: A bar moves in whole percent.
    STEPS = 100

    def __init__(
        self, kind: Bar = None, keywords: dict[str, Any] | None = None, delay: float = 0.0
    ) -> None:
        """`kind` and `keywords` are QuTiP's ``progress_bar`` and ``progress_kwargs``.

        Nothing is drawn for a run that ends within `delay` seconds.
        """
        self._bar = progress_bars[kind](self.STEPS, **(keywords or {})) if kind else None
        #: The fraction that is done, and the steps of the bar that show it.
        self.done, self._steps_drawn = 0.0, 0
        self._quiet_until = time.monotonic() + delay

    @staticmethod
    def check(name: str, kind: Any) -> None:
        """Refuse a kind of bar that QuTiP does not have."""
        if kind is not None and not isinstance(kind, bool | np.bool_):
            checks.choice(name, kind, [key for key in progress_bars if isinstance(key, str)])

    def advance(self, fraction: float) -> None:
        """Count `fraction` of the run as done."""
        self.done += fraction
        if not self._bar or time.monotonic() < self._quiet_until:
            return
        while self._steps_drawn < round(min(self.done, 1.0) * self.STEPS):
            self._steps_drawn += 1
            self._bar.update()

    def finish(self) -> None:
        """Fill and close the bar."""
        self.advance(1.0)
        if self._bar and self._steps_drawn:
            self._bar.finished()


class _Job:
    """One call's progress. Any thread may report to it; only the caller's draws and warns."""

    def __init__(self, name: str, bar: Progress) -> None:
        """Start the clock of the call `name`, whose progress the `bar` counts and shows."""
        self.name, self.bar = name, bar
        #: A sentence on how to make the call quicker, for the warning.
        self.advice = ""
        self.warned, self.cancelled = False, False
        self.began, self._callers_thread = time.monotonic(), threading.get_ident()
        #: Fractions that were reported, and are not yet on the bar.
        self._reports = deque[float]()
        #: When each block that is left out of the estimate began, as long as it lasts.
        self.pauses: list[float] = []
        #: At the first progress: the seconds that had passed, and the fraction done.
        self._first_progress: tuple[float, float] | None = None

    def report(self, fraction: float) -> None:
        """Count a further `fraction` of the job as done, or raise if the job is to stop."""
        stop = _stop.get()
        if self.cancelled or (stop and stop.is_set()):
            raise CancelledError
        self._reports.append(fraction)
        if threading.get_ident() == self._callers_thread:
            while self._reports:
                self.bar.advance(self._reports.popleft())
            if self.bar.done and not self.pauses:
                self._warn_if_long()

    def _warn_if_long(self) -> None:
        """Extrapolate the job's length from its rate of progress, and warn if that is too long."""
        elapsed, done = time.monotonic() - self.began, self.bar.done
        # The time up to the first progress may be mostly preparation, so the rate leaves it out.
        self._first_progress = self._first_progress or (elapsed, done)
        first_elapsed, first_done = self._first_progress
        timed_seconds, timed_fraction = elapsed - first_elapsed, done - first_done
        # The rate must come from at least a third of the trial, an empirical share.
        is_reliable = elapsed > TRIAL and timed_seconds > TRIAL / 3 and timed_fraction > 0
        # Past the half, a warning would come too late to be of use.
        if not is_reliable or done >= 0.5:
            return
        seconds = elapsed + (1 - done) * timed_seconds / timed_fraction
        if seconds > PATIENCE:
            self.warn(
                f"{self.name} will take about {duration(seconds)}, judging by its start. "
                f"{self.advice}Ctrl-C stops it, and the option progress_bar shows how far it is"
            )

    def warn(self, message: str) -> None:
        """Give a `CostWarning`, unless this job has given one."""
        if not self.warned:
            self.warned = True
            messages.warn(message, CostWarning)


@dataclass(slots=True)
class _Share:
    """The fraction of a job that the running code has still to report."""

    job: _Job
    remaining: float

    def split(self, fraction: float) -> "_Share":
        """Move a `fraction` of the job from this share to a new one."""
        fraction = min(fraction, self.remaining)
        self.remaining -= fraction
        return _Share(self.job, fraction)


#: The running code's share, or None outside a job; and the event of `until`.
_share = contextvars.ContextVar[_Share | None]("share", default=None)
_stop = contextvars.ContextVar[threading.Event | None]("stop", default=None)


def duration(seconds: float) -> str:
    """Return a rough length of time in words."""
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:  # From two on, the plural is right.
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} seconds"


@contextmanager
def watched(name: str, bar: Bar = None, keywords: dict[str, Any] | None = None) -> Iterator[None]:
    """Watch the call `name`. With no `bar`, a call inside another one is part of that one's job.

    `bar` and its `keywords` are QuTiP's ``progress_bar`` and ``progress_kwargs``.
    """
    Progress.check("progress_bar", bar)
    share = _share.get()
    job = None
    if share is None or bar:
        job = _Job(name, Progress(bar, keywords))
        share = _Share(job, remaining=1.0)
    token = _share.set(share)
    try:
        yield
    finally:
        _share.reset(token)
    if job:
        job.bar.finish()


@contextmanager
def until(stop: threading.Event) -> Iterator[None]:
    """End the calls in a block once `stop` is set. Ctrl-C itself reaches only the main thread."""
    token = _stop.set(stop)
    try:
        yield
    finally:
        _stop.reset(token)


@contextmanager
def untimed() -> Iterator[None]:
    """Leave a cost that is paid only once out of the estimate of the whole."""
    if not (share := _share.get()):
        yield
        return
    share.job.pauses.append(began := time.monotonic())
    try:
        yield
    finally:
        share.job.began += time.monotonic() - began  # as if the job had begun that much later
        share.job.pauses.remove(began)


def advise(advice: str) -> None:
    """Give a sentence on how to make this call quicker, in case it turns out to be long."""
    if share := _share.get():
        share.job.advice = f"{advice}. "


def warn(message: str, with_advice: bool = False) -> None:
    """Say at once, and only once, that this call will be long; `with_advice` of `advise`."""
    if share := _share.get():
        advice = share.job.advice if with_advice else ""
        share.job.warn(f"{message}. {advice}".rstrip(". "))
    else:
        messages.warn(message, CostWarning)


def check() -> None:
    """Give the work a chance to stop."""
    if share := _share.get():
        share.job.report(0.0)  # no further fraction is done


def weighted(items: Iterable[tuple[float, Item]]) -> Iterator[Item]:
    """Yield the item of each (fraction, item). The loop's body gets that fraction of the share."""
    parent = _share.get()
    if parent is None:
        yield from (item for _, item in items)
        return
    whole = parent.remaining
    for fraction, item in items:
        share = parent.split(whole * fraction)
        _share.set(share)
        yield item
        _share.set(parent)
        # Whatever the loop's body has not reported itself is done now.
        parent.job.report(share.remaining)


@contextmanager
def portion(fraction: float) -> Iterator[None]:
    """Count a block as `fraction` of what is left of the current share of the work."""
    for _ in weighted([(fraction, None)]):
        yield


def each(items: Sequence[Item]) -> Iterable[Item]:
    """Yield items that take equal parts of the current share of the work."""
    if len(items) <= 1:
        return items
    return weighted((1 / len(items), item) for item in items)


def in_parallel(function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
    """Yield `function` of each item in order, computed on threads. Nested calls run serially."""
    threads = min(resources.thread_count(), len(items)) if len(items) > 1 else 1
    if threads == 1:
        return map(function, each(items))
    return _on_threads(function, items, threads)


def _on_threads(
    function: Callable[[Item], Answer], items: Sequence[Item], threads: int
) -> Iterator[Answer]:
    """Yield `function` of each item in order, from a pool of so many `threads`."""
    # Outside any job, one with no bar is made, so that an error can still stop the threads.
    parent = _share.get() or _Share(_Job("this call", Progress()), remaining=1.0)
    job, fraction = parent.job, parent.remaining / len(items)

    def work(item: Item, share: _Share) -> Answer:
        """Return `function` of one item, in a worker thread, and report its `share` as done."""
        _share.set(share)
        # The pool fills the cores, so calls within `function` start no threads of their own.
        with resources.limits(threads=1):
            answer = function(item)
        job.report(share.remaining)
        return answer

    futures, unsubmitted = deque[Future[Answer]](), iter(items)
    with ThreadPoolExecutor(threads) as pool:
        try:
            while True:
                for item in islice(unsubmitted, _ITEMS_PER_THREAD * threads - len(futures)):
                    # A copy of the context carries the caller's limits into the thread.
                    context = contextvars.copy_context()
                    futures.append(pool.submit(context.run, work, item, parent.split(fraction)))
                if not futures:
                    return
                # A report of 0 from this thread puts the other threads' reports on the bar.
                while wait([futures[0]], timeout=_POLL_SECONDS).not_done:
                    job.report(0.0)
                job.report(0.0)
                yield futures.popleft().result()
        except BaseException:
            # Running items stop at their next report. A caller that catches the error may go on.
            job.cancelled = True
            pool.shutdown(cancel_futures=True)
            job.cancelled = False
            raise
