"""Keeping the disks reading between the steps of a rebuild or a scrub.

The next step's rows are read ahead without being held, so no writer waits for them. If one has
touched them by the time that their step comes, they are read again.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from idrstore.engine.arena import Arena
from idrstore.engine.members.roster import Roster
from idrstore.engine.members.rowlocks import Watch
from idrstore.engine.upkeep.strips import Load
from idrstore.layout.geometry import Geometry
from idrstore.ondisk.atlas import Atlas

_LEAST_STEP_BYTES = 1 << 20
_USUAL_STEP_BYTES = 4 << 20
_MOST_STEP_BYTES = 16 << 20
_MOST_BYTES_OF_ALL = 128 << 20

Choice = Callable[[], Mapping[int, Sequence[int]]]
"""Says which slots of which rows a step needs, going by the facts as they are when it is called."""


def rows_per_step(roster: Roster) -> int:
    return step_rows(roster.geometry, roster.options.step_bytes)


def step_rows(geometry: Geometry, step_bytes: int | None) -> int:
    """Each step costs some threads a wake-up. A large member also loses a revolution."""
    member_bytes = geometry.rows * geometry.segment_bytes
    wanted = max(member_bytes >> 12, min(member_bytes >> 4, _USUAL_STEP_BYTES))
    wanted = min(wanted, _MOST_BYTES_OF_ALL // geometry.disks)
    step = step_bytes or max(_LEAST_STEP_BYTES, min(_MOST_STEP_BYTES, wanted))
    return max(1, step // geometry.segment_bytes)


@dataclass
class _Ahead:
    key: object
    atlas: Atlas
    watch: Watch
    load: Load


class Stream:
    """Used only with long work's turn."""

    def __init__(self, roster: Roster, audit: bool) -> None:
        self._roster, self._audit = roster, audit
        self._arenas = [Arena(), Arena()]
        self._ahead: _Ahead | None = None

    @contextmanager
    def step(self, key: object, rows: range, choose: Choice) -> Iterator[Load]:
        """Hold the rows, and give their load. `key` tells this step from any other."""
        ahead, self._ahead = self._ahead, None
        watch = ahead.watch if ahead else None
        with self._roster.rows.hold(rows, sparing=watch):
            if ahead:
                ahead.watch.release()
                known = ahead.key, ahead.watch.rows, ahead.atlas, ahead.watch.disturbed
                if known != (key, rows, self._roster.atlas, False):
                    ahead.load.wait()
                    ahead = None
            load = ahead.load if ahead else self._load(choose)
            try:
                yield load
            finally:
                load.wait()

    def read_ahead(self, key: object, rows: range, choose: Choice) -> None:
        """Call during a step, with what the next will be given."""
        watch = self._roster.rows.watch(rows)
        try:
            self._ahead = _Ahead(key, self._roster.atlas, watch, self._load(choose))
        except BaseException:
            watch.release()
            raise

    def end(self) -> None:
        """Give the memory back."""
        if self._ahead:
            self._ahead.watch.release()
        self._ahead, self._arenas = None, [Arena(), Arena()]

    def _load(self, choose: Choice) -> Load:
        self._arenas.reverse()
        return Load(self._roster, choose(), self._arenas[0], self._audit)
