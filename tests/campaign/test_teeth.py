"""Take a safeguard out of the engine, and the campaign must notice."""

import random
from contextlib import suppress
from dataclasses import replace
from itertools import count

import pytest

from idrfaults.campaign import faults, run_campaign, scenario
from idrfaults.campaign.disks import Crash
from idrfaults.campaign.model import Breach
from idrfaults.campaign.rig import Rig
from idrstore.disks.counted import CountedDisk
from idrstore.engine.journal.recovery import Recovery
from idrstore.engine.members import assembly, versions
from idrstore.engine.members.member import Member
from idrstore.engine.upkeep import reshape
from idrstore.engine.write import commit
from idrstore.layout.geometry import Geometry
from idrstore.ondisk.rows import GroupedRows
from tests.support.cli import run

MOST_RUNS = 300


def no_journal_sync(patch):
    start = Member.start_durable_write

    def write(member, label, requests):
        if label:
            return start(member, label, requests)
        return lambda: member.io.write("journal", requests)

    patch.setattr(Member, "start_durable_write", write)


def no_verification_before_modify(patch):
    patch.setattr(commit._Staging, "_refill", lambda staging, damaged, lossy: {})


def no_staleness_check(patch):
    place = assembly._place

    def place_as_current(result, candidate, found):
        label = replace(found.label, generation=result.label.generation)
        place(result, candidate, replace(found, label=label))

    patch.setattr(assembly, "_place", place_as_current)


def no_probe(patch):
    patch.setattr(CountedDisk, "probe", lambda io: None)


def no_refusal_of_a_gap(patch):
    patch.setattr(Recovery, "_has_gap", lambda recovery: False)


def no_version_check(patch):
    patch.setattr(versions, "is_current", lambda version, latest: True)


def short_sync_of_first_writes(patch):
    patch.setattr(GroupedRows, "reach", lambda rows, first, end: (rows.offset_of(first), 512))


MUTANTS = {
    short_sync_of_first_writes: ("wrong bytes", "data was lost inside the fault budget"),
    no_journal_sync: "wrong bytes",
    no_verification_before_modify: "a scrub found parity that disagrees",
    no_staleness_check: ("wrong bytes", "a scrub found parity that disagrees"),
    no_probe: "data was lost inside the fault budget",
    no_refusal_of_a_gap: "wrong bytes",
    no_version_check: ("wrong bytes", "a scrub found parity that disagrees"),
}


def first_failure(symptom):
    for seed in range(MOST_RUNS):
        for failure in run_campaign(1, seed)["failures"]:
            if failure["message"].startswith(symptom):
                return failure
    pytest.fail(f"in {MOST_RUNS} runs, none reported {symptom!r}")


@pytest.mark.parametrize(("mutate", "symptom"), MUTANTS.items())
def test_a_mutant_is_caught_and_the_printed_command_replays_it(mutate, symptom, monkeypatch):
    if mutate is no_refusal_of_a_gap:  # the fault is too rare for a short search
        monkeypatch.setattr(scenario, "RECKLESS_SHARE", 1)
        monkeypatch.setattr(faults, "DESTRUCTION_CHANCE", 1)
    monkeypatch.setattr(scenario, "RESHAPES", [0])  # they take time, and bear on none of these
    with pytest.MonkeyPatch.context() as patch:
        mutate(patch)
        failure = first_failure(symptom)
        arguments = failure["replay"].split()[1:]
        replay = run(*arguments, status=1)
    assert failure["message"] in replay.stdout
    assert replay.stderr.rstrip().endswith(failure["replay"])
    assert "no failures" in run(*arguments).stdout


def crash_a_reshape_that_reuses_old_rows():
    """Random runs seldom have rows enough, so this one is scripted."""
    plain = scenario.Scenario.plain(Geometry(3, 2000, 1, "ipc", 4, 2))
    rows = tuple(range(0, 2000, plain.regions.rows.rows_per_page))
    options = replace(plain.options, step_bytes=plain.geometry.segment_bytes)
    for boundary in count(0, 11):
        rig = Rig(replace(plain, rows=rows, options=options), random.Random(boundary))
        for offset, length in rig.used.items:
            rig.write(offset, rig.rng.randbytes(length))
        rig.flush()
        rig.enclosure.countdown = boundary
        with suppress(Crash):
            rig.volume.reshape(disks=4, parity=2)
            return
        rig.stop(power_lost=True)
        rig.open()
        rig.verify()


def test_a_reshape_that_overwrites_rows_not_yet_moved_is_caught(monkeypatch):
    crash_a_reshape_that_reuses_old_rows()
    monkeypatch.setattr(reshape, "safe_end", lambda atlas: atlas.size_bytes)
    with pytest.raises(Breach, match="data was lost inside the fault budget"):
        crash_a_reshape_that_reuses_old_rows()
