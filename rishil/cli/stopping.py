"""How a command that serves for ever ends."""

import signal
from contextlib import AbstractContextManager, suppress


def until_stopped() -> AbstractContextManager[None]:
    """Ctrl-C or SIGTERM leaves the block quietly."""
    # SIGINT too: a shell starts its background jobs with that signal ignored.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    return suppress(KeyboardInterrupt)
