"""What goes on beside the caller: other threads, rebuilds and paced scrubs."""

import itertools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import idrstore
from idrstore.engine.report import events
from tests.support.members import Subject
from tests.support.waiting import wait_until


class Stop(Exception):
    pass


def stop_half_way(done, total):
    if 2 * done >= total:
        raise Stop


@pytest.mark.parametrize("sparing", ["none", "hot", "parity"])
def test_threads_see_their_own_writes_while_members_fail_and_are_rebuilt(tmp_path, sparing):
    """The threads' blocks are interleaved, so that they all share every stripe."""
    subject = Subject(tmp_path, disks=6, size=6 << 20, sparing=sparing)
    finished, block = threading.Event(), 20_000

    def use(volume, lane):
        rng, turns = random.Random(lane), 0
        while not finished.is_set():
            offset = (rng.randrange(volume.size // block // 4) * 4 + lane) * block
            if rng.random() < 0.3:
                subject.model[offset : offset + block] = data = rng.randbytes(block)
                volume.write(offset, data)
                if rng.random() < 0.5:
                    volume.flush()
            assert volume.read(offset, block) == subject.model[offset : offset + block]
            turns += 1
        return turns

    with subject.open() as volume, ThreadPoolExecutor(4) as pool:
        users = [pool.submit(use, volume, lane) for lane in range(4)]
        try:
            for slot in (0, 3):
                volume.fail(slot)
                volume.rebuild()
                volume.replace(slot)
                volume.replace(slot + 1)
        finally:
            finished.set()
        assert all(user.result() for user in users)
        assert volume.stats()["repaired_sectors"] == {"segment": 0, "stripe": 0, "metadata": 0}
    assert subject.is_redundant()


def test_the_buffer_drains_by_itself(tmp_path):
    subject = Subject(tmp_path)
    with subject.open() as volume:
        subject.write(volume, 0, 10)
        wait_until(lambda: volume.stats()["transactions"] == 1)


def test_a_hot_spare_takes_over_by_itself(tmp_path):
    subject, heard = Subject(tmp_path, disks=5, sparing="hot"), []
    assert subject.states()[-1] == "spare"
    with subject.open(auto_repair=True, on_event=lambda event: heard.append(event["kind"])):
        subject.file(2).unlink()
        wait_until(lambda: "sparing-finished" in heard)
    assert heard.index("member-missing") < heard.index("sparing-started")
    assert subject.states() == ["active", "active", "missing", "active", "active"]
    with subject.without(0):
        assert subject.is_intact()


def test_copying_a_working_member_keeps_full_redundancy(tmp_path):
    subject = Subject(tmp_path, size=12 << 20)
    with subject.open() as volume:
        with pytest.raises(Stop):
            volume.replace(1, progress=stop_half_way)
        readers = [m["slot"] for m in volume.stats()["members"] if m["io"]["stripe"]["reads"]]
        assert readers == [1]
        subject.write(volume, 0, volume.size)
        volume.fail(0)
        volume.rebuild()
    assert subject.states() == ["failed", "active", "active", "active"]
    assert subject.is_intact()


def test_a_rebuild_rests_as_its_rate_limit_demands(tmp_path, monkeypatch):
    subject, rests = Subject(tmp_path, size=12 << 20), []
    monkeypatch.setattr("idrstore.engine.upkeep.pace.time.sleep", rests.append)
    with subject.open(rebuild_rate_bytes=1024) as volume:
        volume.replace(0)
    assert sum(rests) == pytest.approx(
        subject.status()["geometry"]["rows"] * 65536 / 1024, rel=0.01
    )


def test_the_background_leaves_a_rebuild_to_the_caller_who_waits_for_it(tmp_path, monkeypatch):
    """Otherwise each would keep to the rate limit, and together they would double it."""
    monkeypatch.setattr("idrstore.engine.upkeep.stream._USUAL_STEP_BYTES", 1 << 20)  # 16 rows
    subject, reached = Subject(tmp_path, disks=3, size=40 << 20), []
    with subject.open(auto_repair=True, rebuild_rate_bytes=20 << 20) as volume:
        volume.replace(0, progress=lambda done, total: reached.append(done))
    strides = [after - before for before, after in itertools.pairwise(reached)]
    assert len(strides) > 15
    assert sum(stride > 16 for stride in strides) <= 1  # it may have had one step under way


def test_status_asks_for_a_rebuild_only_while_nobody_runs_it(tmp_path):
    advice = []

    def look_and_stop(done, total):
        advice.append(volume.status()["next_step"])
        stop_half_way(done, total)

    with Subject(tmp_path, size=12 << 20).open() as volume:
        volume.fail(1)
        with pytest.raises(Stop):
            volume.replace(1, progress=look_and_stop)
        assert set(advice) == {None}
        assert "idrstore rebuild" in volume.status()["next_step"]


def test_the_background_finishes_a_rebuild_that_its_caller_abandons(tmp_path):
    subject = Subject(tmp_path, size=12 << 20)
    with subject.open(auto_repair=True) as volume:
        volume.fail(1)
        with pytest.raises(Stop):
            volume.replace(1, progress=stop_half_way)
        wait_until(lambda: volume.status()["state"] == "healthy")
    assert subject.is_redundant()


@pytest.mark.parametrize("order", ["sequential", "random"])
def test_a_scrub_resumes_after_a_restart_and_misses_no_row(tmp_path, order):
    subject = Subject(tmp_path, disks=3, size=20 << 20)
    rows = subject.status()["geometry"]["rows"]
    for row in range(0, rows, 8):
        subject.corrupt(row * len(subject.model) // rows, 1)
    with subject.open() as volume:
        with pytest.raises(Stop):
            volume.scrub(order, progress=stop_half_way)
        found = volume.stats()["repaired_sectors"]["segment"]
    assert subject.status()["scrub"]["state"] == "running"
    with subject.open() as volume:
        report = volume.scrub()
    assert report["finished"]
    assert 0 < report["checked_rows"] < rows * 0.6
    assert found + report["bad_sectors"] == len(range(0, rows, 8))


def test_a_paced_scrub_stays_paused_across_a_restart_and_then_repairs(tmp_path):
    subject = Subject(tmp_path)
    subject.corrupt(0, 3)
    with subject.open() as volume:
        volume.pause_scrub()
    with subject.open(scrub_period_seconds=0.2) as volume:
        time.sleep(0.3)
        assert volume.status()["scrub"]["state"] == "paused"
        assert volume.stats()["io"]["stripe"]["reads"] == 0
        volume.resume_scrub()
        wait_until(lambda: volume.status()["scrub"]["last_finished"])
        assert volume.stats()["repaired_sectors"]["segment"] == 3


def test_the_event_log_is_bounded_and_passes_over_a_torn_line(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "MAX_FILE_BYTES", 2000)
    path = tmp_path / "events.jsonl"
    for _ in range(50):
        log = events.EventLog("array", path, None)
        log.emit("info", "test", "one\ntwo")
        log.emit("info", "test", "three")
        with path.open("a") as file:
            file.write('{"sequence": 9')
    sequences = [event["sequence"] for event in events.read_events(path)]
    assert sequences == list(range(sequences[0], 101))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 5000


def test_requests_outside_the_volume_or_after_closing_are_refused(tmp_path):
    subject = Subject(tmp_path)
    with subject.open() as volume:
        for offset, length in ((-1, 1), (volume.size, 1), (0, -1), (0, 1 << 60)):
            with pytest.raises(idrstore.UsageError, match="outside the volume"):
                volume.read(offset, length)
        with pytest.raises(idrstore.UsageError):
            volume.write(volume.size - 1, b"ab")
        with pytest.raises(TypeError):
            volume.write(1.5, b"ab")
        assert volume.read(volume.size, 0) == b""
    with pytest.raises(idrstore.UsageError, match="closed"):
        volume.read(0, 1)
    assert subject.is_intact()


def test_try_flush_commits_only_what_it_expects_to_be_quick(tmp_path, monkeypatch):
    monkeypatch.setattr("idrstore.engine.write.writer._QUICK_SECONDS", 60)
    monkeypatch.setattr("idrstore.engine.upkeep.scheduler._DRAIN_SECONDS", 600)
    monkeypatch.setattr("idrstore.engine.upkeep.scheduler._CHECKPOINT_SECONDS", 600)
    subject = Subject(tmp_path)
    with subject.open() as volume:
        for length, quick in ((4096, False), (4096, True), (500_000, False)):
            before = volume.stats()["transactions"]
            subject.write(volume, 0, length)
            assert volume.try_flush() == quick
            assert volume.stats()["transactions"] == before + quick
            volume.flush()
    assert subject.is_redundant()
