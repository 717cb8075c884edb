"""Lets a cancel stop Python that runs no query, as in a parallel worker, where none can be run.

PostgreSQL's signal handlers only set a flag, which C code looks at in CHECK_FOR_INTERRUPTS. During
a call, a timer that the server has no use for makes Python look at it too, between bytecodes.
"""

import ctypes
import signal
from collections.abc import Callable
from types import FrameType
from typing import Any

import plpy

CPU_SECONDS = 0.1

_SERVER = ctypes.CDLL(None)


def _flag(name: str) -> ctypes.c_int:
    """One of the server's flags; one that its release lacks is never set."""
    return ctypes.c_int.in_dll(_SERVER, name) if hasattr(_SERVER, name) else ctypes.c_int(0)


_STOPS = [_flag(f"{name}Pending") for name in ("QueryCancel", "ProcDie", "TransactionTimeout")]
# From PostgreSQL 17 on, a recovery conflict shows only in the flag that stands for any interrupt.
_HIDES_CONFLICTS = hasattr(_SERVER, "HandleRecoveryConflictInterrupt")
_ANY_INTERRUPT = _flag("InterruptPending")


class _Cancelled(BaseException):
    pass


def _may_unwind(frame: FrameType) -> bool:
    """PL/Python crashes if an exception meets it while it converts a value, so code that calls it
    is left to see the cancel in its query. And a half imported library cannot be imported again."""
    return "plpy" not in frame.f_globals and "importlib" not in frame.f_code.co_filename


def _heed_interrupts() -> None:
    if any(flag.value for flag in _STOPS):
        raise _Cancelled
    if _HIDES_CONFLICTS and _ANY_INTERRUPT.value:
        # Most interrupts are harmless, and the server sorts them out after each message. A query
        # would do too, but a conflict within its subtransaction ends the whole connection.
        plpy.log("geocov: pausing for an interrupt")


def cancellable(call: Callable[..., Any]) -> Callable[..., Any]:
    """The timer outlasts a short call, so that a million of those need not each set it."""
    ticking = False

    def tick(number: int, frame: FrameType | None) -> None:
        nonlocal ticking
        safe = True
        while frame is not None and frame.f_code is not call.__code__:
            safe = safe and _may_unwind(frame)
            frame = frame.f_back
        ticking = frame is not None
        if ticking:
            signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS)
            if safe:
                _heed_interrupts()

    def watched(*arguments: Any) -> Any:
        nonlocal ticking
        if not ticking:
            ticking = True
            signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS)
        try:
            return call(*arguments)
        except _Cancelled:  # on the way to raising this fault, the server raises its own error
            return None, ["57014", "canceling statement", None]
        except plpy.Error as error:  # how a cancel comes out of plpy.notice and plpy.log
            if not getattr(error, "sqlstate", None):
                raise
            return None, [error.sqlstate, str(error), None]

    signal.signal(signal.SIGVTALRM, tick)
    signal.siginterrupt(signal.SIGVTALRM, False)
    return watched
