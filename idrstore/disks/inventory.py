"""Which member each link to a device stood for, and on which drive it was last seen.

Device names change, so a link may come to lead nowhere, or to a stranger. With this record the
member is found again by its label, and a dead drive's serial number can still be told. It is only
a hint: without it, links are taken as they are.
"""

import json
import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from idrstore.disks import topology
from idrstore.disks.disk import Hardware
from idrstore.disks.local.device import label_ids
from idrstore.disks.pointers import write_whole

FILE = ".devices.json"
_MAX_BYTES = 1 << 20


@dataclass(frozen=True)
class Record:
    array: str
    member: str
    device: str
    model: str
    serial: str

    @property
    def ids(self) -> tuple[str, str]:
        return self.array, self.member


class Inventory:
    def __init__(self, directory: Path, writable: bool) -> None:
        self._directory, self._writable = directory, writable
        self._records = _load(directory / FILE)
        """By the link's name. Replaced and never changed, so that it can be read without a lock."""
        self._seen: dict[object, tuple[str, str] | None] = {}

    @property
    def arrays(self) -> set[str]:
        return {record.array for record in self._records.values()}

    def knows(self, link: Path) -> bool:
        return link.name in self._records

    def hardware_of(self, member_uuid: bytes) -> Hardware:
        """Without the device's name, which another drive may have by now."""
        for record in self._records.values():
            if record.member == member_uuid.hex():
                return Hardware(
                    device=None, model=record.model or None, serial=record.serial or None
                )
        return Hardware(device=None, model=None, serial=None)

    def note(self, link: Path) -> None:
        """Record what a link leads to now, if that is a device with a label."""
        if not (self._writable and link.is_symlink() and link.is_block_device()):
            return
        if ids := label_ids(link):
            found = topology.hardware_of(link)
            record = Record(
                *ids, found["device"] or "", found["model"] or "", found["serial"] or ""
            )
            self._save(self._records | {link.name: record})

    def forget(self, link: Path) -> None:
        self._save({name: one for name, one in self._records.items() if name != link.name})

    def rename(self, old: Path, new: Path) -> None:
        self._save({new.name if n == old.name else n: one for n, one in self._records.items()})

    def trace(self, in_use: Collection[Path]) -> tuple[dict[Path, Path], dict[Path, str]]:
        """Of the links that no longer lead to their members: where each member is now, and for
        those not found, why the link must not be followed."""
        moved: dict[Path, Path] = {}
        astray: dict[Path, str] = {}
        for name, record in self._records.items():
            link = self._directory / name
            if link in in_use or not link.is_symlink():
                continue
            ids = label_ids(link, partial(astray.__setitem__, link, "it did not answer in time"))
            if ids == record.ids or link in astray:  # each further look would take as long again
                continue
            if device := self._find(record):
                moved[link] = topology.stable_name(device)
            elif ids and ids[0] != record.array:
                astray[link] = "is foreign: it leads to a member of another array now"
            elif any(ids == other.ids for other in self._records.values()):
                astray[link] = "leads to the disk of another slot now"
        return moved, astray

    def _find(self, record: Record) -> Path | None:
        """Each medium is read once, so that looking for a dead disk keeps no other awake.

        Nothing is guessed among copies, and an image on a loop device never stands for a drive.
        """
        found = set()
        for device in topology.block_devices():
            if _is_loop(device) == _is_loop(record.device):
                medium = topology.medium_of(device)
                if medium not in self._seen or self._seen[medium] == record.ids:
                    self._seen[medium] = label_ids(Path(device))
                if self._seen[medium] == record.ids:
                    found.add(os.path.realpath(device))
        return Path(found.pop()) if len(found) == 1 else None

    def _save(self, records: dict[str, Record]) -> None:
        changed, self._records = records != self._records, records
        if changed and self._writable:
            text = json.dumps({name: asdict(one) for name, one in records.items()}, indent=2)
            with suppress(OSError):
                write_whole(self._directory / FILE, text + "\n", 0o644)


def _is_loop(device: str) -> bool:
    return os.path.realpath(device).startswith("/dev/loop")


def _load(path: Path) -> dict[str, Record]:
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            stored = json.loads(file.read(_MAX_BYTES))
        return {
            name: Record(**fields)
            for name, fields in stored.items()
            if "/" not in name
            and all(isinstance(v, str) and "\0" not in v for v in fields.values())
        }
    except (OSError, ValueError, TypeError, AttributeError, RecursionError):
        return {}
