"""Moments that only several threads, an outage or Ctrl-C can bring about, each staged by hand."""

import errno
import gc
import shutil
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import pytest

import idrstore
from idrstore.disks.directory import ArrayDirectory
from idrstore.disks.local.file import FileDisk
from idrstore.engine.members.dispatch import Dispatcher
from idrstore.engine.members.rowlocks import ALL_ROWS
from idrstore.engine.opening import open_volume, reopen
from idrstore.engine.options import Options
from idrstore.engine.read.ahead import ReadAhead
from idrstore.ondisk.label import State
from tests.support.members import STRIP_BYTES, Subject
from tests.support.waiting import wait_until

ROW_BYTES = 3 * STRIP_BYTES


def still(subject, **options):
    """The volume, with nothing going on between calls."""
    return open_volume(ArrayDirectory(subject.path, "write"), Options(threads=False, **options))


def crash_copy(subject, *without):
    """What a kill would leave just now, less some members."""
    copy = subject.path.with_name("crashed")
    names = [subject.file(slot).name for slot in without]
    return shutil.copytree(subject.path, copy, ignore=shutil.ignore_patterns(*names))


def log(subject, volume, offset, length):
    """Write and flush, so that the bytes are in the flush log alone."""
    subject.write(volume, offset, length)
    volume.flush()
    assert volume._array.journal.log.holds_writes


def test_a_forced_start_keeps_the_writes_in_the_flush_log(tmp_path):
    subject = Subject(tmp_path / "array")
    with subject.without(0):
        subject.change(0, ROW_BYTES)
    with still(subject, log_flushes=True) as volume:
        subject.write(volume, 0, 512)
        volume.flush()
        log(subject, volume, 3 * ROW_BYTES, 4096)
        crashed = crash_copy(subject, 1)
    with idrstore.open(crashed, force=True) as volume:
        assert volume.status()["lost"]
        assert volume.read(3 * ROW_BYTES, 4096) == subject.model[3 * ROW_BYTES :][:4096]


def test_a_member_that_missed_a_stream_is_not_taken_back_after_an_outage(tmp_path):
    subject = Subject(tmp_path, size=12 << 20, filled=False)
    volume = still(subject)
    stopped = volume._array
    volume.fail(0)
    group_bytes = stopped.roster.regions.group_bytes
    subject.write(volume, 0, -(-(5 << 20) // group_bytes) * group_bytes)
    stopped.writer.start_draining()
    assert stopped.journal.postponed.items
    with subject.without(1):
        stopped.guard.stop("slot 1 has gone", may_resume=True)
        with pytest.raises(idrstore.ArrayFailedError):
            reopen(stopped)
    reopen(stopped).close()
    assert subject.is_intact()


def test_a_discard_is_not_undone_by_a_logged_write_that_was_committed_in_part(tmp_path):
    subject = Subject(tmp_path / "array", size=64 << 20, disks=2, raid="mirror", filled=False)
    with still(subject, log_flushes=True) as volume:
        subject.write(volume, 0, 512)
        volume.flush()
        start = volume._array.roster.regions.group_bytes - 3 * STRIP_BYTES
        log(subject, volume, start, 3 * STRIP_BYTES + 512)
        volume._array.writer.start_draining()
        volume.discard(start, STRIP_BYTES)
        volume.flush()
        crashed = crash_copy(subject)
    with idrstore.open(crashed) as volume:
        assert volume.read(start, STRIP_BYTES) == bytes(STRIP_BYTES)


def test_a_discard_on_a_full_host_takes_the_row_that_was_left_behind(tmp_path, monkeypatch):
    subject = Subject(tmp_path, size=2 << 20)
    with still(subject) as volume:
        edge = volume._array.roster.regions.group_bytes
        subject.write(volume, edge - ROW_BYTES, ROW_BYTES + 512)
        with monkeypatch.context() as patch:
            patch.setattr(volume._array.journal, "commit", failing(errno.ENOSPC))
            volume._array.writer.start_draining()
        volume.discard(edge, ROW_BYTES)
        assert volume.read(edge, 512) == bytes(512)


def failing(number):
    def fail(*_, **__):
        raise OSError(number, "staged")

    return fail


def test_a_checkpoint_learns_of_a_failed_sync_that_another_thread_was_told_of(
    tmp_path, monkeypatch
):
    with still(Subject(tmp_path)) as volume:
        array, member = volume._array, volume._array.roster.live[0]
        with monkeypatch.context() as patch, suppress(OSError):
            patch.setattr(member.disk, "sync", failing(errno.EIO))
            member.sync()  # that thread has yet to probe the disk, and to blame it
        volume.pause_scrub()
        assert member not in array.roster.live


def needing_a_donor(tmp_path):
    """Its first sectors can be decoded only with the help of a failed member."""
    subject = Subject(tmp_path, raid=6, disks=5)
    strips = [subject.place(n * STRIP_BYTES)["slot"] for n in range(3)]
    with subject.open() as volume:
        volume.fail(strips[1])
    subject.file(strips[2]).unlink()
    subject.change(len(subject.model) - 1)
    subject.corrupt(0, 20)
    return subject


def test_a_repair_finds_its_donor_while_returning_members_are_looked_for(tmp_path, monkeypatch):
    subject = needing_a_donor(tmp_path)
    with still(subject) as volume:
        guard, read = volume._array.guard, []
        held = guard.held

        def read_first():
            monkeypatch.setattr(guard, "held", held)
            read.append(volume.read(0, 4096))
            return held()

        monkeypatch.setattr(guard, "held", read_first)
        volume.rebuild()
        assert read == [subject.model[:4096]]


def test_a_donor_that_cannot_be_opened_just_now_is_not_taken_for_absent(tmp_path, monkeypatch):
    subject = needing_a_donor(tmp_path)
    with still(subject) as volume:
        with monkeypatch.context() as patch:
            patch.setattr(ArrayDirectory, "_try_local", lambda *_: OSError(errno.EMFILE, "staged"))
            with pytest.raises(OSError, match="staged"):
                volume.read(0, 4096)
        assert not volume.status()["lost"]
        assert volume.read(0, 4096) == subject.model[:4096]


def test_a_reshape_that_cannot_take_the_lease_never_starts(tmp_path, monkeypatch):
    subject = Subject(tmp_path)
    with suppress(idrstore.ArrayFailedError), still(subject) as volume:
        monkeypatch.setattr(volume._array, "take_lease", failing(errno.EIO))
        with pytest.raises(OSError, match="staged"):
            volume.reshape(disks=5)
        volume.pause_scrub()  # a checkpoint
    with subject.open() as volume:
        assert not volume.status()["reshape"]
        assert volume.read(0, len(subject.model)) == subject.model


def test_ctrl_c_early_in_close_leaves_no_thread_running(tmp_path, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    volume = Subject(tmp_path).open()
    monkeypatch.setattr(volume._array.buffer, "seal", interrupt)
    with pytest.raises(KeyboardInterrupt):
        volume.close()
    threads = [volume._thread, *volume._upkeep._threads]
    wait_until(lambda: not any(thread.is_alive() for thread in threads))


@pytest.mark.parametrize("moment", ["a job has its rows", "the last job is about to run"])
def test_ctrl_c_between_two_steps_of_a_flush_leaves_nobody_waiting(tmp_path, monkeypatch, moment):
    subject = Subject(tmp_path)
    volume = subject.open()
    pipeline = volume._array.writer.pipeline
    volume._upkeep.stop()

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(pipeline, "_job", interrupt if "rows" in moment else lambda *_: interrupt)
    volume.write(0, subject.model[:4096])
    with pytest.raises(KeyboardInterrupt):
        volume.flush()

    def carry_on():
        with suppress(idrstore.ArrayFailedError), volume._array.roster.rows.hold(range(1)):
            pass
        with suppress(idrstore.ArrayFailedError):
            volume.close()

    other = threading.Thread(target=carry_on, daemon=True)
    other.start()
    other.join(10)
    assert not other.is_alive()
    assert subject.is_redundant()


def test_one_slow_batch_does_not_hold_a_writer_once_the_buffer_has_drained(tmp_path, monkeypatch):
    with still(Subject(tmp_path, size=8 << 20, filled=False)) as volume:
        writer, slept = volume._array.writer, []

        def sleep(seconds):
            slept.append(seconds)
            writer.commit_all()

        monkeypatch.setattr("time.sleep", sleep)
        writer._throttle.note_drained(256 << 10, 30.0)  # a disk hung, and was dropped
        writer.has_thread = True
        for _ in range(3):
            volume.write(0, bytes(3 << 20))
        assert 0 < sum(slept) < 1


def test_windows_that_were_given_up_do_not_pile_up_behind_a_hung_disk():
    dispatcher, disk_answers, started = Dispatcher(threads=True), threading.Event(), []

    def read(offset, length):
        started.append(offset)
        disk_answers.wait()

    ahead = ReadAhead(read, dispatcher, 8 << 20)
    for n in range(300):
        ahead.note(n * 4096, 4096, 1 << 30)
        if n % 3 == 2:
            ahead.forget(0, 1 << 30)
    disk_answers.set()
    dispatcher.close()
    assert 0 < len(started) < 10


def test_a_member_that_has_left_is_forgotten(tmp_path):
    subject = Subject(tmp_path, disks=2, raid="mirror")
    with still(subject, log_flushes=True) as volume:
        volume.pause_scrub()
        log(subject, volume, 0, 512)
        former = weakref.ref(volume._array.roster.live[0])
        volume.replace(0)
        log(subject, volume, 0, 512)
        gc.collect()
        assert former() is None


@pytest.mark.parametrize("number", [errno.EIO, errno.ENOSPC])
def test_a_checkpoint_learns_of_a_failed_flush_that_the_log_was_told_of(
    tmp_path, monkeypatch, number
):
    """An NBD server syncs the whole export for a durable write, and reports a failure once."""
    subject = Subject(tmp_path)
    with still(subject) as volume:
        subject.write(volume, 0, ROW_BYTES)
        volume.flush()
        roster, member = volume._array.roster, volume._array.roster.live[0]
        epoch, write = roster.label.journal.epoch, member.disk.write

        def write_and_fail_to_log(requests):
            write(requests)
            with monkeypatch.context() as patch, suppress(OSError):
                patch.setattr(member.disk, "start_durable_write", failing(number))
                member.start_durable_write(False, [])

        with monkeypatch.context() as patch, suppress(OSError):
            patch.setattr(member.disk, "write", write_and_fail_to_log)
            volume.pause_scrub()
        assert not member.live or roster.label.journal.epoch == epoch
    assert subject.is_intact()


def test_extents_show_no_hole_while_the_maps_are_being_replaced(tmp_path):
    with still(Subject(tmp_path)) as volume, ThreadPoolExecutor(1) as pool:
        roster, written = volume._array.roster, volume._array.facts.written
        with roster.rows.hold(ALL_ROWS):
            roster.moves += 1
            written.clear(0, roster.atlas.rows)
            extents = pool.submit(lambda: list(volume.extents(0, volume.size)))
            wait([extents], 0.2)
            written.fill(0, roster.atlas.rows)
            roster.moves += 1
        assert extents.result() == [(0, volume.size, True)]


@pytest.mark.parametrize("name", ["a\0b", "\ud800", "x" * 5000])
def test_a_replacement_with_an_impossible_name_does_not_stop_the_array(tmp_path, name):
    with still(Subject(tmp_path)) as volume:
        with pytest.raises((idrstore.Error, OSError)):
            volume.replace(0, name)
        assert volume.status()["state"] == "healthy"


def test_a_write_that_a_returning_member_loses_is_noticed(tmp_path, monkeypatch):
    """It left with a tag page ahead of its table, and must not be given that version again."""
    subject = Subject(tmp_path)
    slot = subject.place(0)["slot"]
    with still(subject) as volume:
        roster = volume._array.roster
        subject.write(volume, 0, 4096)
        volume.flush()
        roster.drop(roster.live[slot], State.AWAY, "its cable came loose")
        subject.write(volume, 0, 4096)
        volume.flush()
        volume.replace(slot, subject.file(slot), wait=False)
        io = roster.live[slot].io
        write = io.write
        monkeypatch.setattr(io, "write", lambda kind, *a, **_: kind == "stripe" or write(kind, *a))
        volume.rebuild()
    assert subject.is_intact()


def test_reading_ahead_grows_although_the_reader_seldom_waits():
    dispatcher, sizes = Dispatcher(threads=True), []
    ahead = ReadAhead(lambda _, length: sizes.append(length) or bytes(length), dispatcher, 8 << 20)
    for mib in range(200):
        if mib < 3 or mib % 3 == 0:
            ahead.note(mib << 20, 1 << 20, 1 << 30)
        ahead.find(mib << 20, 1 << 20, 1 << 30, wait=True)
    dispatcher.close()
    assert sizes[-5:] == [8 << 20] * 5


@pytest.mark.parametrize("size", [1 << 30, 1 << 38], ids=["small", "large"])
def test_only_large_members_are_read_ahead_and_a_write_shows_through(tmp_path, monkeypatch, size):
    monkeypatch.setattr(FileDisk, "try_read", lambda *_: False)  # as if nothing were cached
    with idrstore.create(tmp_path, disks=4, size=size) as volume:
        volume.write(0, b"o" * (4 << 20))
        volume.flush()
        for offset in range(0, 1 << 20, 1 << 17):
            assert volume.read(offset, 1 << 17) == b"o" * (1 << 17)
        assert bool(volume._array.reader.ahead.windows) == (size > 1 << 30)
        volume.write(1 << 20, b"new")
        assert volume.read(1 << 20, 4) == b"newo"
