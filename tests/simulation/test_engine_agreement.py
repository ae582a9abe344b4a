"""The simulated request stream, against the counters of a real volume doing the same work."""

import random
from contextlib import contextmanager

import pytest

from idrstore.disks.counted import CountedDisk
from idrstore.disks.directory import ArrayDirectory
from idrstore.engine.creation import create_volume
from idrstore.engine.opening import open_volume
from idrstore.engine.options import Options
from idrstore.engine.upkeep import rebuild
from idrstore.engine.upkeep import scheduler as workers
from idrstore.engine.write import pipeline
from idrstore.simulation import DISKS, Geometry, Request, Setup, Workload, array, run
from idrstore.simulation import rebuild as simulate_rebuild
from idrstore.simulation.journalled import JournalledPhases
from idrstore.simulation.stripe_io import StripeIo

FIELDS = ("reads", "writes", "read_bytes", "write_bytes")
SMALL_TAG_CACHE = 1  # the engine's floor of four pages a member, so that pages are evicted


@pytest.fixture
def cold_and_timeless(monkeypatch):
    monkeypatch.setattr(CountedDisk, "try_read", lambda *_: False)
    monkeypatch.setattr(CountedDisk, "try_read_one", lambda *_: False)
    monkeypatch.setattr(array, "CHECKPOINT_SECONDS", 1e9)  # without threads there is no timer


@contextmanager
def twins(path, failed=(), rows=40, split_requests=False, tag_cache_bytes=1 << 20, **shape):
    """A full volume, newly opened, and its simulated twin; and the counts since the opening."""
    geometry = Geometry(rows=rows, **shape)
    with create_volume(ArrayDirectory(path, "create"), geometry, Options(threads=False)) as volume:
        volume.write(0, bytes(volume.size))
        volume.flush()
        for slot in failed:
            volume.fail(slot)
    options = {"split_requests": split_requests, "tag_cache_bytes": tag_cache_bytes}
    setup = Setup(geometry, DISKS["scsi"], True, frozenset(failed), **options)
    with open_volume(ArrayDirectory(path, "write"), Options(threads=False, **options)) as volume:
        before = volume.stats()["io"]

        def counts():
            after = volume.stats()["io"]
            since = {c: {f: after[c][f] - before[c][f] for f in FIELDS} for c in after}
            # A member's table of versions is read once and kept. The simulation starts after that.
            since["tags"]["reads"] -= 2 * len(setup.live_slots)
            since["tags"]["read_bytes"] -= 2 * 4096 * len(setup.live_slots)
            # Labels are read once in starting up and once after a scrub, which no run times.
            return since | {"label": since["label"] | {"reads": 0, "read_bytes": 0}}

        yield volume, setup, counts


def mixed_batches(size_bytes, count):
    """A read, or a few writes that arrive together; ten seconds apart, so that none overlap."""
    rng = random.Random(7)
    for number in range(count):
        kind = rng.choice(["read", "write", "write"])
        batch = []
        for _ in range(1 if kind == "read" else rng.choice([1, 1, 4])):
            grain = rng.choice([1, 512, 4096])
            length = grain * rng.randint(1, rng.choice([4096, 40_000, 500_000]) // grain)
            offset = rng.randrange((size_bytes - length) // grain) * grain
            batch.append(Request(10.0 * number, kind, offset, length))
        yield batch


@pytest.mark.parametrize(
    "shape",
    [
        {"disks": 5},
        {"disks": 5, "failed": [1]},
        {"disks": 5, "codec": "none", "segment_parity": 0, "tag_cache_bytes": SMALL_TAG_CACHE},
        {"disks": 6, "parity": 2, "failed": [0, 3], "tag_cache_bytes": SMALL_TAG_CACHE},
        {"disks": 7, "parity": 3, "codec": "rs", "split_requests": True, "failed": [2]},
        {"disks": 2, "sector_bytes": 4096, "segment_sectors": 16, "segment_parity": 2},
        {"disks": 8, "sparing": "block-design", "failed": [5]},
    ],
    ids=str,
)
@pytest.mark.usefixtures("cold_and_timeless")
def test_reads_and_writes_make_the_engines_requests(tmp_path, shape):
    with twins(tmp_path, **shape) as (volume, setup, counts):
        batches = list(mixed_batches(volume.size, 40))
        for batch in batches:
            for _, kind, offset, length in batch:
                if kind == "read":
                    volume.read(offset, length)
                else:
                    volume.write(offset, bytes(length))
            volume.flush()
        real, checkpoints = counts(), volume.stats()["checkpoints"]
    assert checkpoints > 1, "the journal must have filled"
    requests = [request for batch in batches for request in batch]
    assert run(setup, requests)["io"] == real


@pytest.mark.parametrize("sparing", ["hot", "distributed", "parity", "block-design"])
@pytest.mark.usefixtures("cold_and_timeless")
def test_a_rebuild_makes_the_engines_requests(tmp_path, sparing):
    with twins(tmp_path, failed=[0], disks=8, sparing=sparing) as (volume, setup, counts):
        volume.rebuild()
        real = counts()
    healthy = Setup(setup.geometry, setup.disk, metadata=True)
    assert simulate_rebuild(healthy, Workload(4096, 0), 0)["users"]["io"] == real


@pytest.mark.usefixtures("cold_and_timeless")
def test_a_rebuild_on_a_new_disk_makes_the_engines_stripe_and_tag_requests(tmp_path):
    with twins(tmp_path, failed=[0], disks=5) as (volume, setup, counts):
        volume.replace(0)
        real = counts()
    healthy = Setup(setup.geometry, setup.disk, metadata=True)
    simulated = simulate_rebuild(healthy, Workload(4096, 0), 0)["users"]["io"]
    real["tags"]["reads"] -= 2  # the new member's table of versions
    real["tags"]["read_bytes"] -= 2 * 4096
    for name in ("stripe", "tags", "journal"):
        assert simulated[name] == real[name]


def test_a_scrub_makes_the_engines_reads(tmp_path):
    with twins(tmp_path, disks=4, rows=48) as (volume, setup, counts):
        volume.scrub()
        real = counts()
    real["tags"]["reads"] -= 2 * 4  # at the end of a pass, the tables of versions again
    real["tags"]["read_bytes"] -= 2 * 4 * 4096
    engine, stripes, step = JournalledPhases(setup, range(4)), StripeIo(setup), setup.scrub_rows
    accesses = [
        access
        for row in range(0, setup.geometry.rows, step)
        for phase in engine.scrub(stripes.scrub(range(row, row + step)))
        for access in phase.accesses
    ]
    for name in ("stripe", "tags"):
        lengths = [access.length_bytes for access in accesses if access.io_class == name]
        assert (len(lengths), sum(lengths)) == (real[name]["reads"], real[name]["read_bytes"])


def test_the_thresholds_that_small_volumes_never_reach_are_the_engines():
    assert array.CHECKPOINT_SECONDS == workers._CHECKPOINT_SECONDS
    assert array.REBUILD_STEPS_PER_CHECKPOINT == rebuild._STEPS_PER_CHECKPOINT
    assert array.MOST_JOBS == pipeline._MOST_JOBS
