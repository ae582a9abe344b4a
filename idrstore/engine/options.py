"""How one process runs an array. Nothing here is stored in it."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field

from idrstore.engine.report.reports import Event
from idrstore.errors import UsageError

SCRUB_ORDERS = ("sequential", "random")


@dataclass(frozen=True)
class Options:
    read_only: bool = False
    salvage: bool = False
    """Open read-only even though too many members are gone; reads fail where they must."""
    force: bool = False
    """Open although a committed write has vanished, or by taking back a stale member."""
    auto_repair: bool = False
    """In the background: rebuild, use spare space, take members back, and finish a reshape."""
    rebuild_rate_bytes: float | None = None
    """Most bytes a second that a rebuild passes over on one member."""
    scrub_period_seconds: float | None = None
    """Scrub for ever in the background, paced so that each pass takes this long."""
    scrub_order: str = "sequential"
    split_requests: bool = False
    """Send data and segment parity as separate requests, and not as the paper's one span."""
    log_flushes: bool = False
    """Let a flush of a few writes only log them, and leave their stripes for later."""
    on_event: Callable[[Event], None] | None = None
    """Called with the engine's locks held, so it must be quick and must not use the volume."""

    threads: bool = True
    """Without threads nothing happens between calls, and a seeded `rng` fixes every I/O."""
    rng: random.Random = field(default_factory=random.SystemRandom)
    buffer_bytes: int = 64 << 20
    tag_cache_bytes: int = 64 << 20
    step_bytes: int | None = None
    """How much of each member one step of long work covers. By default, more on larger ones."""
    native: bool = True
    """Commit plain stripes in C. The Python that commits all others can do those too."""

    def __post_init__(self) -> None:
        check_scrub_order(self.scrub_order)
        for name in ("rebuild_rate_bytes", "scrub_period_seconds", "tag_cache_bytes"):
            check_positive(name, getattr(self, name))
        if not self.writable and (self.auto_repair or self.scrub_period_seconds):
            raise UsageError("a read-only array cannot be rebuilt or scrubbed")

    @property
    def writable(self) -> bool:
        return not (self.read_only or self.salvage)


def check_positive(name: str, value: float | None) -> None:
    if value is not None and not 0 < value < float("inf"):
        raise UsageError(f"{name} must be positive, not {value}")


def check_scrub_order(order: str) -> None:
    if order not in SCRUB_ORDERS:
        raise UsageError(f"unknown scrub order {order!r}; choose {' or '.join(SCRUB_ORDERS)}")
