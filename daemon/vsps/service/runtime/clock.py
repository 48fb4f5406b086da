"""Time for ages and waits."""

import time

_OFFSET = time.time() - time.monotonic()


def steady_now() -> float:
    """Unix time at the start plus monotonic time since: it never steps, whatever the system clock does."""
    return _OFFSET + time.monotonic()
