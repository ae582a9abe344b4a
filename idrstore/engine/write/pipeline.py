"""Draining the buffer, with several transactions under way at once.

Whoever has the *turn* takes a batch, cuts it into jobs of rows, claims each job's rows and starts
it. While one job syncs its records, the next reads and the last writes in place. Rows are claimed
in the order of the batches, so writes to one place are committed in the order in which they came.

A batch leaves the buffer when it and all before it are done. After a failure no further job runs,
and the next drain starts again from the oldest batch, which is harmless.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from idrstore.engine.arena import Arena
from idrstore.engine.buffer import Batch, WriteBuffer
from idrstore.engine.journal.facts import Facts
from idrstore.engine.members.roster import Roster
from idrstore.engine.members.rowlocks import Claim
from idrstore.engine.write import plain
from idrstore.engine.write.commit import STREAM_BYTES, Committer
from idrstore.engine.write.plain import Row
from idrstore.errors import Error
from idrstore.ondisk.atlas import Area

_MOST_JOBS = 3

_Work = Callable[[list[Arena]], None]


class Pipeline:
    def __init__(
        self,
        roster: Roster,
        facts: Facts,
        committer: Committer,
        buffer: WriteBuffer,
        on_retired: Callable[[Batch, float], None],
    ) -> None:
        self._roster, self._facts, self._committer, self._buffer = roster, facts, committer, buffer
        self._guard, self._on_retired = roster.guard, on_retired
        self._job_bytes = max(32 << 20, buffer.limit_bytes // 3)
        self._turn = threading.RLock()
        self._changed = threading.Condition(threading.Lock())
        self._arenas = [[Arena(), Arena()] for _ in range(_MOST_JOBS)]
        """Those of the jobs that could start."""
        self._unfinished: dict[Batch, int] = {}
        """For each batch that was started: its jobs, and one more until the last has started."""
        self._busy_since = 0.0
        self._failures = 0
        self.error: BaseException | None = None
        """What stopped the last drain."""
        self._last_error: BaseException = OSError()

    @property
    def is_idle(self) -> bool:
        return len(self._arenas) == _MOST_JOBS

    def start(self) -> None:
        """Start on what is buffered, and return once the last job is under way.

        The tail of a stream is left for next time, so that its rows and tags are written once.
        """
        with self._turn, self._guard.careful():
            self._start_all(background=True)

    def drain(self) -> None:
        """Commit all that is buffered, or raise."""
        target = self._buffer.last_number
        with self._guard.careful():
            with self._turn:
                failures, last_job = self._start_all(background=False)
            if last_job:
                last_job()
        with self._changed:
            self._guard.wait(
                self._changed,
                lambda: self._buffer.committed >= target or self._failures != failures,
            )
            if self._buffer.committed < target:
                if not isinstance(self._last_error, Exception):  # another thread's Ctrl-C
                    self._guard.check_running()
                raise self._last_error

    @contextmanager
    def paused(self) -> Iterator[None]:
        """No job runs meanwhile, unless this thread drains."""
        with self._turn:
            # No job writes after an interruption, and a close must still go through.
            with self._changed, suppress(Error):
                self._guard.wait(self._changed, lambda: self.is_idle)
            yield

    def wait_for_change(self, seconds: float) -> None:
        with self._changed:
            if self._buffer.full:
                self._changed.wait(seconds)

    def _start_all(self, background: bool) -> tuple[int, Callable[[], None] | None]:
        """Returns the count of failures so far, and a last job for a caller that will wait."""
        buffer, roster = self._buffer, self._roster
        with self._changed:
            if self.error:
                self._guard.wait(self._changed, lambda: self.is_idle)
                self.error, self._unfinished = None, {}
            failures, last_job = self._failures, None
        buffer.take(roster.regions.group_bytes if background else None)
        with self._changed:
            batches = [batch for batch in buffer.taken if batch not in self._unfinished]
            if not self._unfinished:
                self._busy_since = time.monotonic()
            self._unfinished |= dict.fromkeys(batches, 1)
        try:
            with self._guard.careful():
                for batch in batches:
                    for job, is_last in self._jobs(batch, background):
                        if is_last and batch is batches[-1] and not background:
                            last_job = job
                        elif not roster.dispatcher.start(job):
                            job()
                    self._end(batch, None)
        except BaseException as error:
            self._end(batches[0], error)
            if last_job:
                last_job()
            raise
        return failures, last_job

    def _jobs(self, batch: Batch, background: bool) -> Iterator[tuple[Callable[[], None], bool]]:
        """Each job, ready to run, and whether it is the last."""
        committer, written = self._committer, self._facts.written
        areas = self._roster.atlas.areas
        for area in areas:
            rows = plain.sort_into_rows(area, batch.writes)
            if fresh := [row for row in rows if row[0] not in written]:
                arenas, claim = self._claim(fresh)  # an earlier batch may be writing some of them
                fresh = [row for row in fresh if row[0] not in written]
                stream = background and len(fresh) * area.geometry.row_bytes >= STREAM_BYTES
                rows = [row for row in rows if row[0] in written] if len(fresh) < len(rows) else []
                work: _Work = partial(committer.write_first, area, fresh, may_postpone=stream)
                yield self._job(batch, work, arenas, claim), area is areas[-1] and not rows
            parts = plain.cut(area, rows, batch.size_bytes, self._job_bytes)
            for part in parts:
                work = partial(self._update, area, part)
                yield (
                    self._job(batch, work, *self._claim(part)),
                    area is areas[-1] and part is parts[-1],
                )

    def _update(self, area: Area, rows: list[Row], arenas: list[Arena]) -> None:
        self._committer.update(area, rows, arenas[0])

    def _claim(self, rows: list[Row]) -> tuple[list[Arena], Claim]:
        with self._changed:
            self._guard.wait(self._changed, lambda: self._arenas)
        claim = self._roster.rows.hold(frozenset([row[0] for row in rows]))
        with self._changed:
            return self._arenas.pop(), claim

    def _job(
        self, batch: Batch, work: _Work, arenas: list[Arena], claim: Claim
    ) -> Callable[[], None]:
        with self._changed:
            self._unfinished[batch] += 1

        def run() -> None:
            failure = None
            try:
                with self._guard.careful():
                    if not self.error:
                        work(arenas)
            except BaseException as error:
                failure = error
                if not isinstance(error, Exception):
                    raise
            finally:
                self._end(batch, failure, arenas)
                claim.release()

        return run

    def _end(
        self, batch: Batch, error: BaseException | None, arenas: list[Arena] | None = None
    ) -> None:
        buffer = self._buffer
        with self._changed:
            if error and not self.error:
                self.error = self._last_error = error
                self._failures += 1
            if arenas:
                self._arenas.append(arenas)
            if not self.error:
                self._unfinished[batch] -= 1
                while buffer.taken and self._unfinished.get(oldest := buffer.taken[0]) == 0:
                    del self._unfinished[oldest]
                    buffer.retire()
                    now = time.monotonic()
                    self._on_retired(oldest, now - self._busy_since)
                    self._busy_since = now
            self._changed.notify_all()
