"""Turns Ctrl-C and SIGTERM into a KeyboardInterrupt that is never lost."""

import _thread
import logging
import signal
import sys
import time
from types import FrameType

_SECONDS_TO_NEXT_TRY = 0.01


def stop_on_signals() -> None:
    """Install handlers that raise KeyboardInterrupt on SIGINT, SIGTERM and the retry alarm."""
    for name in ("SIGINT", "SIGTERM", "SIGALRM"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), _stop)
    sys.unraisablehook = _on_dropped_exception


def _stop(_: int, frame: FrameType | None) -> None:
    """Handle a signal by raising KeyboardInterrupt, or retry soon if it would be swallowed here."""
    logging.disable()  # Dask logs a traceback for each thing that it is interrupted in
    if frame is None or frame.f_code is not _on_dropped_exception.__code__:
        raise KeyboardInterrupt
    _stop_in_a_moment()  # the hook would drop it too


def _on_dropped_exception(dropped: "sys.UnraisableHookArgs") -> None:
    """Raise a KeyboardInterrupt again soon, if Python swallowed it inside a finaliser.

    A sweep spends some of its time in Dask's finalisers. Other exceptions go to the default hook.
    """
    if issubclass(dropped.exc_type, KeyboardInterrupt):
        _stop_in_a_moment()
    else:
        sys.__unraisablehook__(dropped)


def _stop_in_a_moment() -> None:
    """Arrange for the main thread to be interrupted after a short delay."""
    if hasattr(signal, "SIGALRM"):
        signal.setitimer(signal.ITIMER_REAL, _SECONDS_TO_NEXT_TRY)
    else:  # Windows. `threading` would take locks, which the interrupted code may hold
        _thread.start_new_thread(_interrupt_late, ())


def _interrupt_late() -> None:
    time.sleep(_SECONDS_TO_NEXT_TRY)
    _thread.interrupt_main()
