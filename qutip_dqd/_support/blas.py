"""Hold BLAS to one thread for a while.

On matrices of some hundred rows its threads cost more than they save, and they change the last
digit of a result with their number.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
#: The limit while it is in force, and the number of blocks that are inside `one_thread`.
_limit, _holders = ExitStack(), 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS in a block. The setting is the whole process's, so the last to leave undoes it."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
