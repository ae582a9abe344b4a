"""A member that neither answers nor fails, and a writer that stands still."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import idrstore
from idrstore.disks.local.calls import Calls
from idrstore.engine.report import watch
from tests.support.members import states_of
from tests.support.waiting import wait_until

MIB = 1 << 20


def test_a_hung_member_is_dropped_at_its_deadline_and_its_late_write_is_harmless(
    rig, drives, monkeypatch
):
    drive = drives.add(8 * MIB)
    array = rig([drive])
    monkeypatch.setenv("IDRSTORE_DISK_TIMEOUT", "2")
    with array.open() as volume:
        array.write(volume, 0, 4096)
        volume.flush()
        drive.hang()
        for _ in range(2):
            array.write(volume, 0, volume.size)
            volume.flush()
        member = volume.status()["members"][0]
        assert member["state"] == "missing"
        assert "did not answer within 2 s" in member["note"]
        assert drive.counts["held"]
        volume.rebuild()  # it must not be taken back while the old write may yet land
        assert states_of(volume.status())[0] != "active"
        drive.restore()
        wait_until(lambda: volume.rebuild() or volume.status()["state"] == "healthy")
    drive.drop_caches()
    assert array.is_redundant()


def test_a_stall_is_shown_and_the_member_can_be_failed_at_once(rig, drives, monkeypatch):
    drive, events = drives.add(8 * MIB), []
    array = rig([drive], raid=6)
    monkeypatch.setenv("IDRSTORE_DISK_TIMEOUT", "3600")
    monkeypatch.setattr(watch, "STALL_SECONDS", 0.3)
    with array.open(on_event=events.append) as volume, ThreadPoolExecutor(1) as pool:
        drive.hang()
        array.write(volume, 0, volume.size)
        flushed = pool.submit(volume.flush)
        wait_until(lambda: any(e["kind"] == "member-stalled" and e["slot"] == 0 for e in events))
        status = volume.status()
        assert status["state"] == "degraded"
        assert status["members"][0]["stalled_seconds"] > 0
        assert "slot 0 has not answered" in status["problem"]
        assert not flushed.done()
        volume.fail(0)
        flushed.result()
        assert drive.counts["held"]
        assert states_of(volume.status())[0] == "failed"
    drive.restore()
    assert array.is_intact()


def test_status_waits_for_a_hung_member_once_though_a_read_of_it_is_stuck(rig, drives, monkeypatch):
    drive, given_up, give_up = drives.add(8 * MIB), [], Calls.give_up
    array = rig([drive])
    monkeypatch.setenv("IDRSTORE_DISK_TIMEOUT", "1")
    monkeypatch.setenv("IDRSTORE_DEVICES", os.fspath(drive))
    monkeypatch.setattr(Calls, "give_up", lambda *args: given_up.append(args[1]) or give_up(*args))
    drive.drop_caches()
    with open(drive, "rb", buffering=0) as device, ThreadPoolExecutor() as pool:
        drive.hang()
        try:
            pool.submit(device.read, 4096)  # it holds the device's inode, for which a seek waits
            drive.wait_until_held()
            status = pool.submit(idrstore.status, array.path).result(30)
        finally:
            drive.restore()
    assert states_of(status)[0] == "missing"
    assert given_up.count("it did not answer within 1 s") == 1


def test_a_member_that_answers_before_its_deadline_is_kept(rig, drives):
    drive = drives.add(8 * MIB)
    array = rig([drive])
    with array.open() as volume:
        drive.hang(seconds=0.5)
        array.write(volume, 0, volume.size)
        volume.flush()
    assert array.is_redundant()


def test_a_hung_member_that_is_needed_stops_the_array_and_is_not_marked(rig, drives, monkeypatch):
    drive = drives.add(8 * MIB)
    array = rig([drive])
    array.file(2).unlink()
    monkeypatch.setenv("IDRSTORE_DISK_TIMEOUT", "1")
    with pytest.raises(idrstore.ArrayFailedError, match="did not answer"), array.open() as volume:
        drive.hang()
        volume.scrub()
    drive.restore()
    monkeypatch.delenv("IDRSTORE_DISK_TIMEOUT")

    def opens():
        try:
            return array.is_intact()
        except idrstore.ArrayBusyError:  # locked until the held request has returned
            return False

    wait_until(opens)


FREEZING_HOLDER = """
import os, signal, sys, threading, idrstore
from idrstore.engine.members.lease import Lease

Lease.__init__.__kwdefaults__["term_seconds"] = 1.5
volume = idrstore.open(sys.argv[1])
array, frozen, turn, checks = volume._array, [], threading.Lock(), []
check_lease, thawed = array.guard.check_lease, threading.Event()

def freeze_after_one_transaction():
    # One thread goes on, and freezes as if just after passing its first or its second check.
    if array.tally.transactions and not frozen:
        if threading.get_ident() not in checks and not turn.acquire(blocking=False):
            thawed.wait()
        else:
            checks.append(threading.get_ident())
            if len(checks) == int(sys.argv[2]):
                frozen.append(array.tally.transactions)
                signal.pthread_kill(threading.get_ident(), signal.SIGSTOP)
                thawed.set()
                return
    check_lease()

array.guard.check_lease = freeze_after_one_transaction
volume.write(0, b"A" * volume.size)
try:
    volume.flush()
except idrstore.ArrayFailedError as error:
    print(error, array.tally.transactions - frozen[0], flush=True)
os._exit(0)
"""


@pytest.mark.parametrize("check", ["1", "2"])
def test_a_holder_frozen_in_a_flush_spoils_nothing_after_a_takeover(rig, nodes, tmp_path, check):
    array = rig([nodes.nbdkit(8 * MIB).uri for _ in range(3)], disks=3, size=8 * MIB)
    elsewhere = shutil.copytree(array.path, tmp_path / "elsewhere")
    command = [sys.executable, "-c", FREEZING_HOLDER, elsewhere, check]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as holder:
        try:
            os.waitid(os.P_PID, holder.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            with array.open(force=True) as volume:
                assert volume.read(0, volume.size).count(b"A") < volume.size // 2
                array.write(volume, 0, volume.size)
            holder.send_signal(signal.SIGCONT)
            said = holder.communicate()[0]
        finally:
            holder.kill()
    assert "taken over" in said
    assert said.split()[-1] == "0"
    assert array.is_intact()
