"""The write buffer: like a disk's write cache, it holds writes until they are committed.

Writes are numbered as they arrive. They are taken in *batches*, oldest first, and reads see a
batch until it is retired. The buffer knows nothing of rows, so a reshape can move them under it.
"""

import threading
from collections import deque
from itertools import chain

from idrstore.engine.journal.log import Write
from idrstore.errors import UsageError
from idrstore.ondisk.ranges import Range, Ranges

_OVERHEAD_BYTES = 512
_BUCKET_BITS = 18
_MOST_WRITES_PER_BUCKET = 1024


class Batch:
    def __init__(self, writes: list[Write] | None = None) -> None:
        self.writes: list[Write] = []
        self.size_bytes = 0
        self.crowded = False
        """So many writes lie close together that reading there is slow."""
        self.through = 0
        """Once it is retired, the writes up to this number are committed."""
        self._buckets: dict[int, list[Write]] = {}
        for write in writes or ():
            self.add(write)

    def add(self, write: Write) -> None:
        offset, length = write[0], len(write[1])
        self.writes.append(write)
        self.size_bytes += length + _OVERHEAD_BYTES
        for number in range(offset >> _BUCKET_BITS, (offset + length - 1 >> _BUCKET_BITS) + 1):
            if bucket := self._buckets.get(number):
                bucket.append(write)
                self.crowded |= len(bucket) >= _MOST_WRITES_PER_BUCKET
            else:
                self._buckets[number] = [write]

    def meets(self, offset: int, end: int) -> bool:
        """Whether a read there would see it. Reads go on seeing a last group that was cut off."""
        seen = chain.from_iterable(self._buckets.values())
        return any(at < end and offset < at + len(data) for at, data, _ in seen)

    def overlapping(self, offset: int, end: int) -> list[tuple[int, memoryview]]:
        found = []
        for number in range(offset >> _BUCKET_BITS, (end - 1 >> _BUCKET_BITS) + 1):
            for at, data, _ in self._buckets.get(number, ()):
                start = max(at, offset, number << _BUCKET_BITS)
                stop = min(at + len(data), end, number + 1 << _BUCKET_BITS)
                if start < stop:
                    found.append((start, data[start - at : stop - at]))
        return found


class WriteBuffer:
    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self._lock = threading.Lock()
        self._sealed = False
        self.filling = Batch()
        self.taken: deque[Batch] = deque()
        self.taken_bytes = 0
        self.last_number = 0
        self.committed = 0
        """Every write up to this number has left the buffer."""
        self.empty = True

    @property
    def full(self) -> bool:
        """The batch that is filling may take three quarters of the limit."""
        size = self.filling.size_bytes
        room = min(self.limit_bytes * 3 // 4, self.limit_bytes - self.taken_bytes)
        return size >= room or self.filling.crowded

    def add(self, offset: int, data: memoryview) -> bool:
        """Keep `data`, which must never change, unless the buffer is full."""
        with self._lock:
            if self._sealed:
                raise UsageError("the volume is closed")
            if self.full:
                return False
            if data:
                self.empty = False
                self.last_number += 1
                self.filling.add((offset, data, self.last_number))
            return True

    def restore(self, writes: list[Write], committed: int, last_number: int) -> None:
        """Start with what the flush log holds."""
        self.filling, self.committed, self.last_number = Batch(writes), committed, last_number
        self.empty = not writes

    def seal(self) -> None:
        """Refuse further writes, so that none is accepted after the last flush."""
        with self._lock:
            self._sealed = True

    def take(self, group_bytes: int | None = None) -> Batch | None:
        """Start a new batch, and return the last unless there is nothing to commit.

        Given `group_bytes`, the rows that a sequential writer is still filling stay behind.
        """
        with self._lock:
            batch = self.filling
            last = self.taken[-1].through if self.taken else self.committed
            if not batch.writes and last == self.last_number:
                return None
            batch.through, self.filling = self.last_number, Batch()
            if group_bytes and (left := _cut_last_group(batch.writes, group_bytes)):
                batch.through, self.filling = left[0][2] - 1, Batch(left)
            self.taken.append(batch)
            self.taken_bytes += batch.size_bytes
            return batch

    def retire(self) -> None:
        """The oldest batch is in place."""
        with self._lock:
            batch = self.taken.popleft()
            self.taken_bytes -= batch.size_bytes
            self.committed = batch.through
            self.empty = not (self.taken or self.filling.writes)

    def since(self, number: int, most_bytes: int) -> tuple[int, int, list[Write]] | None:
        """(`committed`, `last_number`, the writes after `number`), unless they are too many."""
        with self._lock:
            found = []
            for batch in (self.filling, *reversed(self.taken)):
                for write in reversed(batch.writes):
                    if write[2] <= number:
                        break
                    found.append(write)
                    if (most_bytes := most_bytes - len(write[1])) < 0:
                        return None
            return self.committed, self.last_number, found[::-1]

    def first_number_in(self, offset: int, length: int) -> int | None:
        """That of the oldest write in a range."""
        end = offset + length
        return next(
            (n for at, data, n in self._writes() if at < end and offset < at + len(data)), None
        )

    def drop(self, offset: int, length: int, through: int) -> None:
        """Forget a range of the writes up to a number. No batch may be under way."""
        with self._lock:
            batches = [_without(b, offset, length, through) for b in (*self.taken, self.filling)]
            self.filling, self.taken = batches.pop(), deque(batches)
            self.taken_bytes = sum(batch.size_bytes for batch in batches)

    def ranges(self) -> list[Range]:
        return [(offset, len(data)) for offset, data, _ in self._writes()]

    def overlapping(self, offset: int, length: int) -> list[tuple[int, memoryview]]:
        """The buffered bytes of a volume range, as (volume offset, bytes), oldest first."""
        with self._lock:
            found = []
            for batch in (*self.taken, self.filling):
                found += batch.overlapping(offset, offset + length)
            return found

    def _writes(self) -> list[Write]:
        with self._lock:
            return [write for batch in (*self.taken, self.filling) for write in batch.writes]


def _cut_last_group(writes: list[Write], group_bytes: int) -> list[Write]:
    """Take off the end of a batch the unbroken run of writes in an unfinished group."""
    end = writes[-1][0] + len(writes[-1][1]) if writes else 0
    start, first = end - end % group_bytes, len(writes)
    while first and end > start and writes[first - 1][0] + len(writes[first - 1][1]) == end:
        first -= 1
        end = writes[first][0]
    if end > start or (first == 0 and end == start):
        return []
    left, writes[first:] = writes[first:], []
    if end < start:
        offset, data, number = left[0]
        writes.append((offset, data[: start - offset], number))
        left[0] = start, data[start - offset :], number
    return left


def _without(batch: Batch, offset: int, length: int, through: int) -> Batch:
    if not batch.meets(offset, offset + length):
        return batch
    rest = Batch()
    rest.through = batch.through
    for at, data, number in batch.writes:
        hole = [(offset, length)] if number <= through else []
        for start, size in Ranges([(at, len(data))]).minus(hole).items:
            rest.add((start, data[start - at : start - at + size], number))
    return rest
