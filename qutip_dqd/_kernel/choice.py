"""The one place that chooses between NumPy and the compiled kernel, and that loads the kernel.

The *kernel* is all the code that Numba compiles. It is far quicker than NumPy, but importing Numba
and reading the compiled code from its cache takes about 0.6 s. So a caller estimates how long NumPy
would take, and asks `is_worthwhile`. The two agree to rounding, but not to the last bit.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

from .._support import progress

#: Work that would take NumPy longer than this loads the kernel at once. A second such call has then
#: paid for it.
LOAD_FROM_SECONDS = 0.3
#: The same for work that must be reproducible. It is lower, since such work cannot change over to
#: the kernel later, however often it is asked for.
LOAD_REPEATABLE_FROM_SECONDS = 0.06
#: Smaller work loads it once it adds up to this, which is what loading takes.
LOAD_AFTER_SECONDS = 0.6
#: Work below this stays on NumPy, since packing the arrays for the kernel takes as long.
WORTH_A_CALL_SECONDS = 2.4e-4

# The modules of the kernel that are loaded, by name. None means that Numba is switched off.
_modules: dict[str, ModuleType | None] = {}
# The estimated time of all work so far that the kernel could have done.
_seconds_so_far = 0.0


def is_worthwhile(numpy_seconds: float, reproducible: bool = False) -> bool:
    """Return whether work that would take NumPy so long should run on the kernel.

    One small call never waits for the kernel, and once it is loaded nearly all calls use it.
    If the result must be `reproducible` to the last bit, as one from a seed must be, the answer
    does not depend on what ran before.
    """
    global _seconds_so_far
    if numpy_seconds > LOAD_FROM_SECONDS:
        return True
    if reproducible:
        return numpy_seconds > LOAD_REPEATABLE_FROM_SECONDS
    if numpy_seconds < WORTH_A_CALL_SECONDS:
        return False
    _seconds_so_far += numpy_seconds
    return bool(_modules) or _seconds_so_far > LOAD_AFTER_SECONDS


def load(name: str) -> ModuleType | None:
    """Return the module of the kernel with this full name, or None if Numba is switched off."""
    if name not in _modules:
        with progress.untimed():  # A wait that comes once is left out of the estimated time.
            _modules[name] = _import_compiled(name)
    return _modules[name]


def _import_compiled(name: str) -> ModuleType | None:
    """Import a module of the kernel. If it is not in Numba's cache, say why there is a wait."""
    from numba.core import config, event

    if config.DISABLE_JIT:
        return None

    class Announcer(event.Listener):
        """Prints one message when Numba first starts to compile."""

        has_announced = False

        def on_start(self, _: Any) -> None:
            if not self.has_announced:
                self.has_announced = True
                print(
                    "qutip_dqd: compiling the kernel for large requests. That takes some "
                    "seconds, and is cached for next time.",
                    file=sys.stderr,
                )

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        return importlib.import_module(name)
