import pytest

from tests.lab.machine import findings

REPAIRABLE, TOO_LONG = (1, 8, 56), (64, 256)
"""In sectors of 512 bytes. The RAM disks have physical sectors of 4 KiB, and so has the array."""
WHOLE = {"lost_bytes": 0, "wrong_bytes": 0}


@pytest.fixture(scope="module")
def results(guest):
    found = findings(guest, "medium_errors", *REPAIRABLE, *TOO_LONG)
    print("\n\n| Bad sectors | md RAID 5 | idrstore RAID 5 with IPC |\n|--:|---|---|")
    for burst, both in found.items():
        print(f"| {burst} | {outcome(both['md'])} | {outcome(both['idrstore'])} |")
    return {int(burst): both for burst, both in found.items()}


def outcome(found):
    lost, wrong = found["lost_bytes"] >> 10, found["wrong_bytes"] >> 10
    words = [
        "rebuilt" if found["rebuilt"] else "not rebuilt",
        f"{lost:,} KiB lost" if lost else "nothing lost",
    ]
    return ", ".join(words + [f"{wrong:,} KiB wrong"] * bool(wrong))


@pytest.mark.parametrize("burst", REPAIRABLE)
def test_a_burst_that_costs_md_data_costs_idrstore_none(results, burst):
    assert results[burst]["md"]["lost_bytes"] > 0
    assert results[burst]["idrstore"] == WHOLE | {"rebuilt": True, "once_readable": WHOLE}


@pytest.mark.parametrize("burst", TOO_LONG)
def test_a_longer_burst_loses_only_what_lay_on_it_and_beside_it_on_the_dead_disk(results, burst):
    found = results[burst]["idrstore"]
    assert found["rebuilt"]
    assert found["wrong_bytes"] == 0
    assert 0 < found["lost_bytes"] <= 2 * 4096 * (burst // 8 + 2)


@pytest.mark.parametrize("burst", TOO_LONG)
def test_a_scrub_wins_the_loss_back_when_the_sectors_return(results, burst):
    assert results[burst]["idrstore"]["once_readable"] == WHOLE
