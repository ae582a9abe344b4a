"""Turning rows of buffered writes into transactions. The caller holds the rows.

For each stripe: plan (layout/planner.py), read and verify the old sectors, repairing first if
need be, compute the new ones, and hand them to the journal. Plain stripes, which have all their
members and no damage, go through the same steps in C, a whole transaction at a time (plain.py).
"""

import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass

from idrcodecs import multiply, stripe_code
from idrstore.engine.arena import Arena
from idrstore.engine.journal.facts import Facts
from idrstore.engine.journal.journal import Journal
from idrstore.engine.journal.transaction import Transaction
from idrstore.engine.members.roster import Roster, finish
from idrstore.engine.read.decoding import Decoded, Wanted
from idrstore.engine.read.fetch import Fetch
from idrstore.engine.read.repair import Repairer
from idrstore.engine.write import plain
from idrstore.engine.write.plain import Piece, Row
from idrstore.layout.planner import Change, Method, WritePlan, change_of, plan_write
from idrstore.layout.sectors import mask_of, store_data
from idrstore.layout.stripes import Stripe
from idrstore.ondisk.atlas import Area
from idrstore.ondisk.journal import record_shape
from idrstore.ondisk.ranges import Range

STREAM_BYTES = 4 << 20
"""From here on, first writes count as a stream."""
_MOST_STEP_BYTES = 16 << 20


class Committer:
    def __init__(
        self,
        roster: Roster,
        facts: Facts,
        journal: Journal,
        repairer: Repairer,
        streamed_bytes: int,
    ) -> None:
        self._roster, self._facts, self._journal, self._repairer = roster, facts, journal, repairer
        self._streamed_bytes = min(streamed_bytes, _MOST_STEP_BYTES)
        self._streaming = threading.Lock()
        """Two streams at once would make the disks seek between them."""

    def update(self, area: Area, rows: Sequence[Row], arena: Arena) -> None:
        """Change rows that have been written before."""
        waiting = list(rows)
        while waiting:
            arena.reset()
            transaction = Transaction(self._roster, area, arena)
            taken, waiting = plain.fitting(self._roster.regions, area, waiting)
            lossy = self._lossy_rows(area, taken)
            rest = plain.update(self._roster, transaction, [r for r in taken if r[0] not in lossy])
            if rest := rest + [row for row in taken if row[0] in lossy]:
                _Staging(self._roster, self._repairer, transaction, rest).run(lossy)
            self._prepare_loss(area, taken)
            self._journal.commit(transaction)
        self._clear_loss(area, rows)

    def write_first(
        self, area: Area, rows: Sequence[Row], arenas: Sequence[Arena], may_postpone: bool
    ) -> None:
        """Write rows that hold nothing."""
        self._prepare_loss(area, rows)
        geometry = self._roster.geometry
        one_row = record_shape(geometry, 2 * geometry.disks, geometry.segment_sectors, 0)
        spare = self._roster.regions.journal_bytes - one_row.total_bytes
        most = 1 + spare // (3 * (20 * geometry.disks + 4 * geometry.segment_sectors))
        for start in range(0, len(rows), most):
            transaction = self.stream(area, rows[start : start + most], arenas)
            sent = [early for share in transaction.shares.values() for early in share.sent]
            fresh = area.regions.version > 1 and not any(early.over_old_tags for early in sent)
            self._journal.commit(transaction, may_postpone and fresh)
        self._clear_loss(area, rows)

    def stream(
        self,
        area: Area,
        rows: Sequence[Row],
        arenas: Sequence[Arena],
        transaction: Transaction | None = None,
    ) -> Transaction:
        """Write rows that hold nothing in place, encoding some while the last are written."""
        roster, geometry = self._roster, area.geometry
        transaction = transaction or Transaction(roster, area)
        with roster.guard.held():
            self._journal.begin()
        step = max(1, self._streamed_bytes // (geometry.segment_bytes * geometry.disks))
        streaming = len(rows) * geometry.row_bytes >= STREAM_BYTES
        under_way: list[list[Future[None]]] = [[] for _ in arenas]
        try:
            with self._streaming:
                for number, some in enumerate(_whole_pages(area, rows, step)):
                    turn = number % len(arenas)
                    finish(under_way[turn])
                    arenas[turn].reset(len(some) * geometry.segment_bytes * geometry.disks)
                    for row, strips in some:
                        self._add_first_write(transaction, arenas[turn], row, strips)
                    under_way[turn] = self._journal.placer.start_early(transaction, streaming)
        finally:
            wait([future for futures in under_way for future in futures])
        finish([future for futures in under_way for future in futures])
        return transaction

    def _add_first_write(
        self, transaction: Transaction, arena: Arena, row: int, strips: dict[int, list[Piece]]
    ) -> None:
        area, geometry = transaction.area, transaction.area.geometry
        for stripe in self._roster.layout_of(row).stripes:
            segments = [arena.take(geometry.segment_bytes) for _ in stripe.slots]
            plain.encode(area, stripe, strips, segments)
            for slot, segment in zip(stripe.slots, segments, strict=True):
                transaction.fill(slot, row, segment, first_write=True)
        transaction.new_rows.append(row)

    def _lossy_rows(self, area: Area, rows: Sequence[Row]) -> set[int]:
        """Those with listed loss. A write there must not leave a shadow out of date."""
        lost, size = self._facts.lost, area.geometry.row_bytes
        return {
            row
            for row, _ in (rows if lost.items else ())
            if lost.within(area.volume_offset(row), size)
        }

    def _lost_in(self, area: Area, rows: Sequence[Row]) -> list[Range]:
        lost = self._facts.lost
        return [
            part
            for row, strips in (rows if lost.items else ())
            for strip, pieces in strips.items()
            for at, data in pieces
            for part in lost.within(area.volume_offset(row, strip) + at, len(data))
        ]

    def _prepare_loss(self, area: Area, rows: Sequence[Row]) -> None:
        size = area.geometry.sector_bytes
        if any(offset % size or length % size for offset, length in self._lost_in(area, rows)):
            with self._roster.guard.held():
                self._journal.make_loss_final()

    def _clear_loss(self, area: Area, rows: Sequence[Row]) -> None:
        """Their new contents are durable no later than the list is."""
        if hit := self._lost_in(area, rows):
            with self._roster.guard.held():
                self._journal.set_lost(self._facts.lost.minus(hit))
                self._journal.settle()


@dataclass(slots=True, eq=False)
class _Update:
    """One stripe's part in a transaction."""

    row: int
    stripe: Stripe
    writes: dict[int, list[Piece]]
    plan: WritePlan
    windows: dict[int, memoryview]
    """The plan's window of each strip involved. Only the sectors requested mean anything."""


class _Staging:
    """Adds any rows to a transaction, whatever members are gone and whatever is damaged."""

    def __init__(
        self, roster: Roster, repairer: Repairer, transaction: Transaction, rows: Sequence[Row]
    ) -> None:
        self._roster, self._repairer, self._transaction = roster, repairer, transaction
        self._area = transaction.area
        self._fetch: Fetch[_Update] = Fetch(roster.dispatcher, self._area)
        self._updates: list[_Update] = []
        self._failed: set[_Update] = set()
        for row, strips in rows:
            for stripe in roster.layout_of(row).stripes:
                if writes := _own(stripe, strips):
                    self._updates.append(
                        self._plan(row, stripe, writes, roster.options.split_requests)
                    )
                    self._request(self._updates[-1])

    def run(self, lossy: set[int]) -> None:
        failed = self._fetch.run() | self._failed
        failed.update(u for u in self._updates if u.row in lossy and u.plan.reads)
        mended = self._refill([update for update in self._updates if update in failed], lossy)
        for update in self._updates:
            update = mended.get(update, update)
            plan, windows, slots = update.plan, update.windows, update.stripe.slots
            if plan.method is Method.MODIFY:
                self._modify(update)
            else:
                self._reconstruct(update)
            for strip, requests, changed in plan.writes:
                self._transaction.change(
                    slots[strip], update.row, windows[strip], plan.window[0], requests, changed
                )

    def _plan(
        self, row: int, stripe: Stripe, writes: dict[int, list[Piece]], split: bool
    ) -> _Update:
        roster, slots = self._roster, stripe.slots
        plan = plan_write(
            self._area.codec,
            len(stripe.data_slots),
            len(stripe.parity_slots),
            tuple([self._change(strip, own) for strip, own in writes.items()]),
            tuple([index for index, slot in enumerate(slots) if not roster.holder(slot, row)]),
            split,
        )
        take, size = self._transaction.arena.take, plan.window[1] * self._area.geometry.sector_bytes
        strips = [s for s, _ in plan.reads] if plan.method is Method.MODIFY else range(len(slots))
        return _Update(row, stripe, writes, plan, {strip: take(size) for strip in strips})

    def _request(self, update: _Update) -> None:
        size, window_first = self._area.geometry.sector_bytes, update.plan.window[0]
        for strip, requests in update.plan.reads:
            member = self._roster.holder(update.stripe.slots[strip], update.row)
            if member is None:  # it was dropped just now
                self._failed.add(update)
                continue
            for first, count in requests:
                start = (first - window_first) * size
                view = update.windows[strip][start : start + count * size]
                self._fetch.sectors(update, member, update.row, first, view)

    def _change(self, strip: int, writes: list[Piece]) -> Change:
        touched = whole = 0
        for offset, data in writes:
            _, some, full = change_of(self._area.codec, strip, offset, len(data))
            touched |= some
            whole |= full
        return strip, touched, whole

    def _refill(self, damaged: list[_Update], lossy: set[int]) -> dict[_Update, _Update]:
        """Replace every window of these stripes, since a repair may change any of their strips."""
        size, mended = self._area.geometry.sector_bytes, {}
        wanted: list[Wanted] = [
            (u.row, u.stripe, range(len(u.stripe.slots)) if u.row in lossy else dict(u.plan.reads))
            for u in damaged
        ]
        for update, decoded in zip(damaged, self._repairer.repair(wanted), strict=True):
            new = mended[update] = self._around_loss(update, decoded)
            first, count = new.plan.window
            for strip, _ in new.plan.reads:
                new.windows[strip][:] = decoded.strips[strip].data[
                    first * size : (first + count) * size
                ]
        return mended

    def _around_loss(self, update: _Update, decoded: Decoded) -> _Update:
        """Touch only the columns that change. If one has a lost sector, the loss becomes final."""
        erased = 0
        for strip in decoded.strips.values():
            erased |= strip.erased
        if erased:
            update = self._plan(update.row, update.stripe, update.writes, split=True)
        touched = [run for _, runs in update.plan.reads for run in runs]
        touched += [run for _, runs, _ in update.plan.writes for run in runs]
        if any(erased & mask_of(*run) for run in touched) or (decoded.shadows.found and not erased):
            self._repairer.fill_in(decoded)
        return update

    def _modify(self, update: _Update) -> None:
        patch, windows, first = self._area.codec.patch, update.windows, update.plan.window[0]
        data_strips, parity_strips = len(update.stripe.data_slots), len(update.stripe.parity_slots)
        parities = [strip for strip in windows if strip >= data_strips]
        for strip, writes in update.writes.items():
            # The first parity is a plain XOR, so alone it can take the change directly.
            direct = parities == [data_strips]
            delta = windows[data_strips] if direct else bytearray(len(windows[strip]))
            for offset, data in writes:
                patch(windows[strip], first, offset, data, delta)
            if parities and not direct:
                column = stripe_code(data_strips, parity_strips).columns[strip]
                matrix = bytes([column[parity - data_strips] for parity in parities])
                multiply(matrix, [delta], [windows[parity] for parity in parities], True)

    def _reconstruct(self, update: _Update) -> None:
        codec, plan, windows = self._area.codec, update.plan, update.windows
        data_strips = len(update.stripe.data_slots)
        code = stripe_code(data_strips, len(update.stripe.parity_slots))
        if plan.decoded:
            present = tuple(strip for strip, _ in plan.reads)
            sources, targets = ([windows[s] for s in group] for group in (present, plan.decoded))
            multiply(code.recovery(present, plan.decoded), sources, targets)
        for strip, writes in update.writes.items():
            for offset, data in writes:
                if strip in plan.replaced:
                    store_data(codec, windows[strip], offset, data)
                else:
                    codec.patch(windows[strip], plan.window[0], offset, data)
            if strip in plan.replaced:
                codec.encode(windows[strip])
        every = list(windows.values())
        multiply(code.matrix, every[:data_strips], every[data_strips:])


def _own(stripe: Stripe, strips: dict[int, list[Piece]]) -> dict[int, list[Piece]]:
    """A row's writes that fall in one of its stripes, by that stripe's strip numbers."""
    start, end = stripe.first_data, stripe.first_data + len(stripe.data_slots)
    return {index - start: own for index, own in strips.items() if start <= index < end}


def _whole_pages(area: Area, rows: Sequence[Row], least: int) -> Iterable[list[Row]]:
    """Cut rows into runs of about `least`, between tag pages, so each page is written once."""
    per_page, run = area.regions.rows.rows_per_page, list[Row]()
    for row in rows:
        new_page = run and row[0] - run[-1][0] > (row[0] - area.first_row) % per_page
        if len(run) >= 2 * least or (len(run) >= least and new_page):
            yield run
            run = []
        run.append(row)
    yield run
