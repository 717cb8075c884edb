"""How long work lets its caller watch it and stop it."""

from collections.abc import Callable

# Called often with a stage's name and the share of it that is done. It raises to stop the work.
Poll = Callable[[str, float], None]

_NEXT_PART = "starting the next part"


def no_poll(stage: str, fraction: float) -> None:
    """The poll of a caller that neither watches nor cancels."""


def begin_part(poll: Poll, share: float) -> None:
    """Say that the stages from here to the next part make up this share of the remaining work."""
    poll(_NEXT_PART, share)


def part_of(poll: Poll, share: float) -> Poll:
    """The poll for work that has parts of its own, and is this share of what remains."""
    own, rest = share, 1 - share

    def within(stage: str, fraction: float) -> None:
        nonlocal own
        if stage == _NEXT_PART:
            fraction, own = fraction * own / max(own + rest, 1e-300), own * (1 - fraction)
        poll(stage, fraction)

    begin_part(poll, 0)
    return within


class Gauge:
    """Estimates the share of the whole work that is done, from what its stages report.

    Parts have a known size. Within one, stages repeat until nothing changes, so their number is
    not known: after k of them, k / (k + halfway) of the part counts as done.
    """

    def __init__(self, halfway: int) -> None:
        self.stage, self.done = "starting", 0.0
        self._halfway, self._stages = halfway, 0
        self._part: tuple[float, float] | None = None

    def update(self, stage: str, fraction: float) -> None:
        if stage == _NEXT_PART:
            start = self._part[1] if self._part else self.done
            self._part, self._stages = (start, start + fraction * (1 - start)), 0
            fraction = 0
        elif stage != self.stage:
            self.stage, self._stages = stage, self._stages + 1
        start, end = self._part or (0, 1)
        k = self._stages + fraction
        self.done = max(self.done, start + (end - start) * k / (k + self._halfway))
