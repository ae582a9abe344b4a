"""idrstore, btrfs and md on eight emulated 20 TB disks: head moves, and rates in real time."""

import csv
import math
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import click

from harness import guest
from harness.command import COUNT, benchmark, subset
from harness.report import Report, figure
from idrstore.cli.support.params import POSITIVE_DURATION, POSITIVE_SIZE
from idrstore.errors import Error
from idrstore.simulation.disk import DISKS
from spinning.bare import Bare
from spinning.btrfs import Btrfs
from spinning.disks import spinning
from spinning.heads import Served
from spinning.load import MIB, WRITE_FRACTIONS
from spinning.md import Md
from spinning.ours import Idrstore
from spinning.server import STORE_BYTES
from spinning.system import MEMBERS, Shelf, System

MODEL = DISKS["20tb"]
SYSTEMS = ("bare", "idrstore", "btrfs", "md5", "md6")
JOBS = {
    "read": "4 KiB read",
    "write": "4 KiB write",
    "synced": "4 KiB synced write",
    "mix": "4 KiB mix",
    "first": "first write",
    "stream": "sequential read",
    "overwrite": "overwrite",
    "scrub": "scrub",
    "rebuild": "rebuild",
    "reshape": "reshape",
    "open": "open",
}
STREAMS = ("first", "stream", "overwrite", "scrub", "rebuild", "reshape")
NEVER_TIMED = ("read", "write", "synced")


@dataclass(frozen=True)
class Plan:
    jobs: list[str]
    requests: int
    stream_mib: int
    seconds: float
    slowdown: float | None
    """None if the disks answer at once."""
    logs: Path | None


@dataclass(frozen=True)
class Result:
    amount: float
    """Requests, or MiB of the volume."""
    moves: float
    """For each of those."""
    per_second: float | None = None
    busy_share: float | None = None
    """Of the busiest disk."""


def measure(name: str, system: System, job: str, plan: Plan) -> Result:
    shelf, disks = system.shelf, system.shelf.disks
    amount = plan.stream_mib if job in STREAMS else plan.requests
    slowdown = plan.slowdown
    if job in NEVER_TIMED:
        amount, slowdown = int(min(amount, system.most_counted)), None
    with system.ready_for(job) as work:
        disks.wait_until_idle()
        disks.pace(slowdown)
        shelf.restart_log()
        try:
            limit = plan.seconds * (2 if job == "mix" else 1) if slowdown else math.inf
            done, seconds = work(amount, limit)
            shelf.log += disks.take_log()
        finally:
            disks.pace(None)
    if job in ("write", "synced", "mix", "first", "overwrite"):  # and what they had put off
        shelf.log += disks.take_log()
    if plan.logs:
        with open(plan.logs / f"{name}-{job}.csv", "w", newline="") as file:
            csv.writer(file).writerows([Served._fields, *shelf.log])
    if not done:
        raise Error(f"{JOBS[job]} got nowhere in {seconds:.1f} s; allow more --time")
    moves = sum(served.moved for served in shelf.log) / done
    if not slowdown:
        return Result(done, moves)
    busy: Counter[int] = Counter()
    for served in shelf.log:
        busy[served.disk] += served.service_seconds
    seconds /= slowdown
    return Result(done, moves, done / seconds, min(1, max(busy.values()) / seconds))


def run_system(report: Report, name: str, system: System, plan: Plan) -> None:
    disks, results = system.shelf.disks, report.data["results"].setdefault(name, {})
    plan = replace(plan, stream_mib=max(MEMBERS, int(plan.stream_mib * system.stream_share)))
    jobs = [job for job in plan.jobs if system.jobs is None or job in system.jobs]

    def take(job: str) -> None:
        results[job] = asdict(result := measure(name, system, job, plan))
        rate = f", {figure(result.per_second)} a second" if result.per_second else ""
        report.progress(f"{name}: {JOBS[job]}: {figure(result.moves)} moves{rate}")

    small = [job for job in jobs if job in WRITE_FRACTIONS]
    opening = "open" in jobs and isinstance(system, Idrstore)
    if small or opening:
        disks.wipe(0)
        with system.formatted(plan.requests if small else 1):
            for job in small:
                take(job)
            if opening and isinstance(system, Idrstore):
                disks.pace(plan.slowdown and 1)
                seconds, peak_bytes = system.open_afresh()
                disks.pace(None)
                report.data["open"] = {"seconds": seconds, "peak_bytes": peak_bytes}
    if streams := [job for job in jobs if job in STREAMS and job != "reshape"]:
        disks.wipe(plan.stream_mib * MIB * 3 // 2)
        with system.formatted(0):
            if "first" in streams:
                take(streams.pop(0))
            filled = results.get("first", {}).get("amount") == plan.stream_mib
            if streams and not filled and not isinstance(system, Md):  # md reads zeros like data
                with system.ready_for("first") as fill:
                    fill(plan.stream_mib, math.inf)
            for job in streams:
                take(job)
    if "reshape" in jobs and isinstance(system, Idrstore):  # afresh: a rebuild keeps the ninth disk
        disks.wipe(plan.stream_mib * MIB * 2)
        with system.formatted(0):
            system.fill_for_reshape(plan.stream_mib)
            take("reshape")
        disks.wipe(0)
        with system.formatted(plan.requests, share=0.5):
            seconds, before_bytes, after_bytes = system.grow_in_place(plan.slowdown and 1)
        report.data["reshape"] = {
            "peak_bytes": system.reshape_peak_bytes,
            "grow": {"seconds": seconds, "before_bytes": before_bytes, "after_bytes": after_bytes},
        }


def tabulate(report: Report, plan: Plan, data_disks: dict[str, int]) -> None:
    results = report.data["results"]

    def table(title: str, jobs: list[str], cell: Callable[..., object]) -> None:
        jobs = [job for job in jobs if any(job in found for found in results.values())]
        rows = [
            [name, *(cell(name, job, found[job]) if job in found else None for job in jobs)]
            for name, found in results.items()
            if found.keys() & set(jobs)
        ]
        if rows:
            report.table(title, ["", *(JOBS[job] for job in jobs)], rows)

    def rate(name: str, job: str, result: dict[str, float]) -> str:
        own_mib_per_s = data_disks[name] * MODEL.outer_bytes_per_s / MIB
        share = f" ({result['per_second'] / own_mib_per_s:.2f})" if job in STREAMS else ""
        return figure(result["per_second"]) + share

    counted = [job for job in plan.jobs if job != "open"]
    table("Head moves for each request or MiB", counted, lambda name, job, r: r["moves"])
    if plan.slowdown:
        timed = [job for job in counted if job not in NEVER_TIMED]
        table("Requests or MiB a second (share of the data disks' own rate)", timed, rate)
        table(
            "Time for which the busiest disk worked",
            timed,
            lambda name, job, r: f"{r['busy_share']:.0%}",
        )
        report.say(
            "Where a stream left the disks idle, the processor may be the limit: try --slow."
        )
        for job in timed:
            bars = {name: [r[job]["per_second"]] for name, r in results.items() if job in r}
            report.panel(f"{JOBS[job]}, {'MiB' if job in STREAMS else 'requests'}/s", bars)
    if opening := report.data.get("open"):
        report.say(
            f"idrstore opens in {opening['seconds']:.2f} s"
            f"{'' if plan.slowdown else ' on untimed disks'}, "
            f"with a peak of {opening['peak_bytes'] >> 20} MiB."
        )
    if reshape := report.data.get("reshape"):
        grow = reshape["grow"]
        report.say(
            f"idrstore adds a disk with a peak of {reshape['peak_bytes'] >> 20} MiB, and grows in "
            f"place from {grow['before_bytes'] / 1e12:.0f} to {grow['after_bytes'] / 1e12:.0f} TB "
            f"in {grow['seconds']:.2f} s{'' if plan.slowdown else ' on untimed disks'}."
        )


@benchmark("rotating")
@subset("--systems", "names", SYSTEMS)
@subset("--jobs", "jobs", list(JOBS))
@click.option("--quick", is_flag=True, help="Count head moves only: the disks answer at once.")
@click.option("--format", "version", type=click.IntRange(1, 2), help="Of idrstore's array.")
@click.option("--sector-size", type=click.Choice([512, 4096]), default=4096, help="The disks'.")
@click.option(
    "--read-ahead", type=click.IntRange(0, 65536), default=128, help="The host's, in KiB."
)
@click.option("--sort", is_flag=True, help="Each disk serves its queue in the order of addresses.")
@click.option("--requests", type=COUNT, help="Of each small job.  [default: 1500; quick: 500]")
@click.option("--size", type=POSITIVE_SIZE, help="Of a stream.  [default: 3GiB; quick: 512MiB]")
@click.option(
    "--time",
    "seconds",
    type=POSITIVE_DURATION,
    default="6s",
    help="Most for a stream; twice that for the mix.",
)
@click.option(
    "--slow",
    type=click.FloatRange(1, 100),
    default=1.0,
    help="Run the disks so many times slower, and scale the rates back: as if on a faster CPU.",
)
@click.option(
    "--log",
    "logs",
    type=click.Path(exists=True, file_okay=False),
    help="Write every request of each job to a CSV file in this directory.",
)
def main(
    report: Report,
    scratch: Path,
    names: list[str],
    jobs: list[str],
    quick: bool,
    version: int | None,
    sector_size: int,
    read_ahead: int,
    sort: bool,
    requests: int | None,
    size: int | None,
    seconds: float,
    slow: float,
    logs: str | None,
) -> None:
    """Measure on eight emulated 20 TB, 7,200 rpm disks. It needs root."""
    plan = Plan(
        jobs,
        requests or (500 if quick else 1500),
        (size or (512 << 20 if quick else 3 << 30)) // (MEMBERS * MIB) * MEMBERS,
        seconds,
        None if quick else slow,
        Path(logs) if logs else None,
    )
    most_bytes = STORE_BYTES // (4 if {"overwrite", "reshape"} & set(jobs) else 2)
    if not MEMBERS <= plan.stream_mib <= most_bytes // MIB:
        raise click.BadParameter(f"must be 8MiB to {most_bytes >> 30}GiB", param_hint="--size")
    report.say(
        f"{MEMBERS} disks ({MODEL.name}) with {sector_size}-byte sectors, "
        + ("sorting their queues, " if sort else "first come, first served, ")
        + ("untimed." if quick else f"slowed {slow:g} times." if slow > 1 else "in real time.")
    )
    report.data["results"], data_disks = {}, {}
    traits = {"sector_bytes": sector_size, "read_ahead_kib": read_ahead, "sort": sort}
    with spinning(scratch, MODEL, MEMBERS + 1, **traits) as disks, ExitStack() as stack:
        shelf, machine = Shelf(disks, scratch, []), None
        for name in names:
            try:
                if name == "bare":
                    system: System = Bare(shelf)
                elif name == "idrstore":
                    system = Idrstore(shelf, **({"format": version} if version else {}))
                elif name == "btrfs":
                    system = Btrfs(shelf)
                else:
                    options = guest.virtio_disks(disks.paths, sector_size)
                    machine = machine or stack.enter_context(
                        guest.booted(scratch, ["virtio_blk", "raid456"], options)
                    )
                    system = Md(shelf, machine, int(name[-1]))
                data_disks[name] = system.data_disks
                run_system(report, name, system, plan)
            except Error as error:
                report.missing(name, error)
    tabulate(report, plan, data_disks)


if __name__ == "__main__":
    main()
