"""Writes, flushes and discards: when the buffer is drained, and by whom."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from idrstore.disks.disk import HOST_ERRORS, OUT_OF_SPACE
from idrstore.engine.buffer import Batch, WriteBuffer
from idrstore.engine.journal.facts import Facts
from idrstore.engine.journal.journal import Journal
from idrstore.engine.journal.log import MOST_LOGGED_BYTES
from idrstore.engine.members.member import reason_of
from idrstore.engine.members.roster import Roster
from idrstore.engine.write.commit import Committer
from idrstore.engine.write.pipeline import Pipeline
from idrstore.engine.write.throttle import Throttle

_CHUNK_BYTES = 4 << 20
_QUICK_BYTES = 16 << 10
_QUICK_SECONDS = 1e-3
_LOOK_SECONDS = 0.05
"""How often a writer that is held back looks again: the buffer may drain faster than it did."""


class Writer:
    def __init__(
        self,
        roster: Roster,
        facts: Facts,
        journal: Journal,
        committer: Committer,
        buffer: WriteBuffer,
    ) -> None:
        self._roster, self._facts, self._journal, self._log = roster, facts, journal, journal.log
        self.buffer = buffer
        self._throttle = Throttle(buffer.limit_bytes)
        self.pipeline = Pipeline(roster, facts, committer, buffer, self._retired)
        self.pressure = threading.Event()
        """Set when enough is buffered for a thread, if there is one, to start committing."""
        self.has_thread = False
        self._stalled: OSError | None = None

    @property
    def stalled(self) -> OSError | None:
        """The error of the host that keeps buffered writes from being committed just now."""
        error = self.pipeline.error
        return error if isinstance(error, OSError) and error.errno in HOST_ERRORS else self._stalled

    @property
    def under_pressure(self) -> bool:
        filling = self.buffer.filling
        eager = filling.size_bytes >= self._throttle.free_bytes // 2
        return eager or filling.crowded or self._log.wants_commit

    def try_write(self, offset: int, data: memoryview) -> bool:
        buffer, throttle = self.buffer, self._throttle
        if self._stalled or self.pipeline.error:
            return False
        used = buffer.taken_bytes + buffer.filling.size_bytes
        held_back = used > throttle.free_bytes and self.has_thread
        if held_back and throttle.is_spent:
            return False
        added = buffer.add(offset, data if type(data.obj) is bytes else memoryview(bytes(data)))
        if held_back and added:
            throttle.charge(len(data), used)
        if 2 * used >= throttle.free_bytes and not self.pressure.is_set() and self.under_pressure:
            self.pressure.set()
        return added

    def write(self, offset: int, data: memoryview) -> None:
        for start in range(0, len(data), _CHUNK_BYTES):
            while not self.try_write(offset + start, data[start : start + _CHUNK_BYTES]):
                self._make_room()

    def flush(self) -> None:
        if not self._roster.options.writable:
            return
        with self._noting_stalls():
            if not (self._log.is_open and self._try_log()):
                self.commit_all()

    def try_flush(self) -> bool:
        """Flush if that is one small write, on members that have been syncing very quickly."""
        roster, buffer, journal, log = self._roster, self.buffer, self._journal, self._log
        if not (journal.is_open and all(member.disk.cached for member in roster.live)):
            return False
        if log.is_open:
            if log.seconds >= _QUICK_SECONDS or journal.postponed.items:
                return False
            if not log.lock.acquire(blocking=False):
                return False
            try:
                with self._noting_stalls():
                    return self._try_log(_QUICK_BYTES * 4)
            finally:
                log.lock.release()
        quick = (
            buffer.filling.size_bytes <= _QUICK_BYTES
            and journal.record_seconds < _QUICK_SECONDS
            and journal.has_room
            and not (buffer.taken or journal.postponed.items or roster.rows.any_held)
            and not roster.guard.is_held
        )
        if quick:
            self.flush()
        return quick

    def start_draining(self) -> None:
        with self._noting_stalls():
            if self._stalled or self.pipeline.error:
                self._drain()
            else:
                self._log.wants_commit = False
                self.pipeline.start()

    def hasten(self, seconds: float) -> None:
        """Have the background commit what has only been logged, and wait a while for that."""
        target, deadline = self._log.highest, time.monotonic() + seconds
        while self.has_thread and self.buffer.committed < target and time.monotonic() < deadline:
            self._log.wants_commit = True
            self.pressure.set()
            time.sleep(_QUICK_SECONDS)

    def commit_all(self) -> None:
        """Make every write durable in its stripes, so that nothing is left for the log to do."""
        guard, journal, log = self._roster.guard, self._journal, self._log
        with self._noting_stalls():
            target = self.buffer.last_number
            self._drain()
            if journal.postponed.items:
                with guard.held():
                    journal.checkpoint()
            if log.would_replay:
                self._raise_floor(target)
            guard.check_writer()  # a successor may have recovered before these writes landed

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Meanwhile nothing is logged or committed, and nothing that was logged awaits its commit.

        Whatever changes who holds the log's copies, or where it is, needs that and a checkpoint.
        """
        with self._log.lock, self.pipeline.paused():
            if self._log.holds_writes:
                self.commit_all()
            yield

    def _raise_floor(self, target: int) -> None:
        """Keep a replay from putting logged writes on top of those just committed."""
        journal, log = self._journal, self._log
        with log.lock:
            floor = self.buffer.committed
            if log.is_open and log.logged >= target:
                return
            if journal.postponed.items or not (log.is_open and log.append([], floor, floor)):
                with self._roster.guard.held():
                    journal.checkpoint()

    def _drain(self) -> None:
        guard = self._roster.guard
        guard.check_writer()
        self.pipeline.drain()
        if not self._journal.is_settled:
            with guard.held():
                self._journal.settle()
        self._stalled = None

    def _try_log(self, most_bytes: int = MOST_LOGGED_BYTES) -> bool:
        """Make the buffered writes durable in the log, if they are few and whole sectors."""
        roster, journal, log = self._roster, self._journal, self._log
        target = self.buffer.last_number
        with log.lock:
            if log.logged < target:
                found = self.buffer.since(log.logged, most_bytes)
                # Only a commit takes a range off the lost list.
                if not (found and found[2]) or self._facts.lost.items or self.stalled:
                    return False
                floor, through, writes = found
                size = roster.geometry.sector_bytes
                if any(offset % size or len(data) % size for offset, data, _ in writes):
                    return False
                if journal.postponed.items or not journal.is_open:
                    return False
                if not log.append(writes, floor, through):
                    return False
        if log.wants_commit and not self.pressure.is_set():
            self.pressure.set()
        roster.guard.check_writer()
        return journal.is_settled

    def _retired(self, batch: Batch, seconds: float) -> None:
        self._log.committed = batch.through
        self._throttle.note_drained(batch.size_bytes, seconds)

    def _make_room(self) -> None:
        self._roster.guard.check_running()
        if self._stalled or self.pipeline.error or not self.has_thread:
            with self._noting_stalls():
                self._drain()
        elif self.buffer.full:
            self.pressure.set()
            self.pipeline.wait_for_change(_LOOK_SECONDS)
        else:
            time.sleep(min(_LOOK_SECONDS, self._throttle.seconds_to_wait()))

    @contextmanager
    def _noting_stalls(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in HOST_ERRORS:
                if not self._stalled:
                    self._report_stall(error)
                self._stalled = error
            raise

    def _report_stall(self, error: OSError) -> None:
        kind, message = "out-of-space", "the host is out of space; writes wait until there is room"
        if error.errno not in OUT_OF_SPACE:
            kind, message = "host-error", f"the host refuses writes ({reason_of(error)}); they wait"
        self._roster.events.emit("error", kind, message)
