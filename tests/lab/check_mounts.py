"""What a mount does at boot, and with privileges that a container lacks."""

import shlex
import sys

import pytest

from bench.harness.guest import CHECKOUT
from tests.lab.machine import boot, findings


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    modules = ["brd rd_nr=1 rd_size=49152", "ext4", "fuse", "loop"]
    with boot(tmp_path_factory.mktemp("lab"), modules) as booted:
        yield booted


def test_the_unit_waits_for_disks_and_the_network_and_stops_before_them(guest):
    found = findings(guest, "systemd_boot")
    assert "Waiting up to" in found["log"]
    assert (found["state_at_boot"], found["state_afterwards"]) == ("healthy", "healthy")
    assert found["alarms"] == []
    assert found["file"] == "never synced"
    assert found["unmounted"]


@pytest.mark.parametrize(
    "test",
    [
        "test_reshape_in_use.py::test_ext4_grows_at_once_or_else_at_its_next_mount[kernel]",
        "test_fs.py::test_a_user_who_is_not_root_gets_fuse2fs",
    ],
)
def test_with_a_kernel_of_our_own(guest, test):
    """Here ext4 may grow while it is mounted, and /dev/fuse is opened to all as udev would."""
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", f"tests/serve/{test}"]
    script = f"chmod 666 /dev/fuse; cd {shlex.quote(str(CHECKOUT))}; {shlex.join(command)}"
    assert " 1 passed in " in guest.run(script)
