"""One run: the life of one array, from its creation through many crashes to a last audit."""

import random
import traceback
from collections.abc import Callable
from contextlib import nullcontext, suppress

from idrfaults.campaign.budget import SERVING
from idrfaults.campaign.disks import Crash
from idrfaults.campaign.faults import Faults
from idrfaults.campaign.model import Breach, WrongBytes
from idrfaults.campaign.rig import Rig, Stopped
from idrfaults.campaign.scenario import choose_scenario
from idrfaults.campaign.workload import Workload

CRASHES_PER_RUN = 20

_FINISHED = {
    "recovered": "journal replays",
    "rebuild-finished": "rebuilds",
    "sparing-finished": "rebuilds into spare space",
    "restoring-finished": "restorations",
    "member-returned": "members taken back",
    "reshape-finished": "reshapes",
    "scrub-finished": "scrubs",
}


class _Over(Exception):
    """The run cannot go on, and that is no breach."""


class History:
    def __init__(self, seed: int, log: Callable[[str], None] = lambda line: None) -> None:
        self._rng = random.Random(seed)
        scenario = choose_scenario(self._rng)
        log(f"{scenario.regions}, rows {scenario.rows}, reckless={scenario.reckless}")
        self.rig = Rig(scenario, self._rng, log)
        self._faults = Faults(self.rig)
        self._workload = Workload(self.rig, self._faults)
        self._crashes = 0

    def run(self) -> None:
        """Raises Breach, or whatever the engine raised that it should not have."""
        rig = self.rig
        try:
            while self._crashes < CRASHES_PER_RUN:
                self._live()
            self._audit()
        except _Over as reason:
            rig.counts["outcomes", str(reason)] += 1
        except WrongBytes:
            if not rig.budget.may_have_hole:
                raise
            rig.counts["outcomes", "runs ended on an exclusion"] += 1
        finally:
            rig.stop(power_lost=True)
            rig.counts.update({("injected", kind): n for kind, n in rig.enclosure.fired.items()})
            rig.counts.update(
                ("outcomes", _FINISHED[e["kind"]]) for e in rig.events if e["kind"] in _FINISHED
            )
            rig.counts["layouts", rig.scenario.layout] += self._crashes
            rig.counts["codecs", rig.scenario.geometry.codec] += self._crashes

    def _live(self) -> None:
        """From one start of the process to its end."""
        rig, rng, disks = self.rig, self._rng, self.rig.geometry.disks
        self._workload.job = None
        try:
            if not rig.is_open:
                self._faults.while_stopped()
                if rng.random() < 0.25:
                    rig.enclosure.countdown = rng.randrange(rng.choice((2, 6, 12)) * disks)
                self._start()
            if rig.is_open and (rig.budget.may_have_hole or rng.random() < 0.6):
                rig.verify()
            while rig.is_open:
                if rig.enclosure.countdown is None and rng.random() < 0.2:
                    rig.enclosure.countdown = rng.randrange(rng.choice((2, 6, 16)) * disks)
                self._workload.choose()()
            rig.enclosure.countdown = None
        except Crash as crash:
            phase, power_lost = _phase(crash, self._workload.job), rng.random() < 0.85
            rig.log(f"CRASH during {phase}")
            rig.counts["crashes", phase] += 1
            rig.counts["injected", "power loss" if power_lost else "process killed"] += 1
            self._crashes += 1
            rig.stop(power_lost)
        except Stopped:
            rig.stop(power_lost=rng.random() < 0.5)

    def _start(self) -> None:
        rig = self.rig
        self._note_exposure()
        try:
            if (dice := self._rng.random()) < 0.04:
                rig.inspect(once_open=self._faults.outage)
            elif dice < 0.1:
                rig.inspect()
            rig.open()
        except Stopped:
            rig.enclosure.restart(power_lost=False)
            self._salvage()
            self._faults.calm()
            self._open_or_end()

    def _note_exposure(self) -> None:
        if self.rig.budget.last_record_is_beyond_help():
            self.rig.log("  the last transaction may be beyond help")
            self.rig.budget.may_have_hole = True

    def _salvage(self) -> None:
        exposed = self.rig.budget.last_record_is_beyond_help(salvaging=True)
        try:
            with suppress(WrongBytes) if exposed else nullcontext():
                self.rig.inspect(salvage=True)
        except Stopped:
            self.rig.log("  nothing can be salvaged")

    def _open_or_end(self) -> None:
        """With every disk back, only wounds beyond the budget excuse a refusal."""
        self._note_exposure()
        try:
            self.rig.open()
        except Stopped as refusal:
            if not self.rig.budget.may_lose:
                message = f"refused with every member back: {refusal.__cause__}"
                raise Breach(message) from refusal
            raise _Over("arrays destroyed beyond the budget") from refusal

    def _audit(self) -> None:
        """The array must get wholly well again, and then do without any p of its members."""
        rig = self.rig
        self._faults.calm()
        self._open_or_end()
        volume = rig.volume
        rig.log("rebuild, replace, finish any reshape, and scrub")
        rig.budget.unspare()
        try:
            with rig.guarded():
                volume.rebuild()
                for member in volume.status()["members"]:
                    if member["state"] not in SERVING:
                        volume.replace(member["slot"])
                volume.reshape()
                volume.rebuild()  # a move back from spare space waits for the reshape
                volume.scrub()  # it may only finish an earlier pass
            self._workload.scrub(undisturbed=True)
        except Stopped as refusal:
            raise _Over("arrays destroyed beyond the budget") from refusal
        rig.verify()
        for offset, length in rig.verify_listed():
            rig.write(offset, self._rng.randbytes(length))
        rig.flush()
        status = volume.status()
        if status["state"] != "healthy" or status["spared_rows"] or status["lost"]:
            raise Breach(f"the array did not get well: {status['state']}, lost {status['lost']}")
        rig.close()
        for member in self._rng.sample(status["members"], rig.geometry.parity):
            rig.log(f"unplug {member['path']}")
            rig.media[str(member["path"])].plugged = False
            rig.budget.take_out(member["slot"])
        rig.inspect()


def _phase(crash: Crash, job: str | None) -> str:
    """What the engine was doing, going by the calls that the crash cut short."""
    codes = [frame.f_code for frame, _ in traceback.walk_tb(crash.__traceback__)]
    calls = {code.co_name for code in codes}
    if "open_volume" in calls:
        return "recovery"
    if "repair" in calls:
        return "repair"
    if job:
        return "restoration" if job == "restoring" else job
    if "checkpoint" in calls:
        return "checkpoint"
    if any(code.co_qualname == "FlushLog.append" for code in codes):
        return "logged flush"
    return "commit" if any(c.co_qualname.startswith("Pipeline.") for c in codes) else "other writes"
