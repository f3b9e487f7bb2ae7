"""Turns Ctrl-C and SIGTERM into a KeyboardInterrupt that is never lost."""

import logging
import signal
import sys
from types import FrameType

_SECONDS_TO_NEXT_TRY = 0.01


def stop_on_signals() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
        signal.signal(number, _stop)
    sys.unraisablehook = _on_dropped_exception


def _stop(_: int, frame: FrameType | None) -> None:
    logging.disable()  # Dask logs a traceback for each thing that it is interrupted in
    if frame is None or frame.f_code is not _on_dropped_exception.__code__:
        raise KeyboardInterrupt
    signal.setitimer(signal.ITIMER_REAL, _SECONDS_TO_NEXT_TRY)  # the hook would drop it too


def _on_dropped_exception(dropped: "sys.UnraisableHookArgs") -> None:
    """Python drops what a finaliser raises, and a sweep spends some of its time in Dask's."""
    if issubclass(dropped.exc_type, KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, _SECONDS_TO_NEXT_TRY)
    else:
        sys.__unraisablehook__(dropped)
