"""Queries from the backend's Python, and the poll that lets a user cancel it."""

from collections.abc import Iterator
from functools import lru_cache
from time import monotonic
from typing import Any

import plpy

from geocov.engine.progress import Gauge, Poll

POLL_SECONDS = 0.05
REPORT_SECONDS = 2.0
# How many stages an operation has typically begun when half of its time is gone.
HALFWAY_STAGES, USUAL_HALFWAY = {"reconcile_layer": 25, "snap_layer": 12, "adjust_network": 12}, 5


@lru_cache(maxsize=256)
def _plan(query: str, types: tuple[str, ...]) -> Any:
    return plpy.prepare(query, list(types))


def query(text: str, *arguments: tuple[str, Any]) -> Any:
    """The rows of a query, as dicts. Each argument is (SQL type, value).

    The calling function is not parallel safe, and needs SET search_path FROM CURRENT.
    """
    plan = _plan(text, tuple(kind for kind, _ in arguments))
    return plpy.execute(plan, [value for _, value in arguments])


def stream(count: int, text: str, *arguments: tuple[str, Any]) -> Iterator[Any]:
    """Like `query`, for a number of rows at a time."""
    plan = plpy.prepare(text, [kind for kind, _ in arguments])
    cursor = plpy.cursor(plan, [value for _, value in arguments])
    while rows := cursor.fetch(count):
        yield rows
    cursor.close()


def poller(operation: str) -> Poll:
    """A poll for one call. Python sees a cancel only when it next runs a query."""
    polled = reported = monotonic()
    gauge = Gauge(HALFWAY_STAGES.get(operation, USUAL_HALFWAY))

    def poll(stage: str, fraction: float) -> None:
        nonlocal polled, reported
        gauge.update(stage, fraction)
        now = monotonic()
        if now - polled < POLL_SECONDS:
            return
        polled = now
        query("SELECT 1")
        if now - reported >= REPORT_SECONDS:
            reported = now
            plpy.notice(f"{operation}: {gauge.stage} {min(gauge.done, 0.99):.0%}")

    return poll
