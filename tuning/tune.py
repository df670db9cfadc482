#!/usr/bin/env python3
"""Tune this machine for millpond: show what would change, apply it, or take it back."""

import argparse
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
JOURNAL = "var/lib/millpond-tune/journal.json"
LIMITS = "etc/security/limits.d/millpond.conf"
# For each ethtool setting: the option that shows it, the one that sets it, and its label in the output.
ETHTOOL = {"combined": ("-l", "-L", "Combined"), "rx": ("-g", "-G", "RX")}
RING_PACKETS = 4096


class Failure(Exception):
    """Something that the operator has to mend; the text says what."""


@dataclass(frozen=True)
class Wish:
    """A value for a knob. A knob is a path under the root, or `ethtool NIC SETTING`."""

    knob: str
    value: str
    reason: str


class Machine:
    """Reads and turns the knobs under a root folder."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def read(self, knob: str) -> str | None:
        """The value in the form that `write` takes, or None if the machine has no such knob."""
        if knob.startswith("ethtool "):
            return next(reversed(self.ethtool_figures(*knob.split()[1:])), None)
        try:
            text = (self.root / knob).read_text()
        except OSError:
            return "" if knob == LIMITS else None
        if knob == LIMITS:
            return text
        # A file that offers choices has the present one in brackets.
        chosen = re.search(r"\[(.*)\]", text)
        return chosen[1] if chosen else " ".join(text.split())

    def write(self, knob: str, value: str) -> None:
        path = self.root / knob
        try:
            if knob.startswith("ethtool "):
                _, nic, setting = knob.split()
                self.ethtool(ETHTOOL[setting][1], nic, setting, value)
            elif knob != LIMITS:
                path.write_text(value + "\n")
            elif value:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(value)
            else:
                path.unlink(missing_ok=True)
        except OSError as error:
            raise Failure(f"cannot set {name_of(knob)}: {error.strerror}") from error

    def ethtool(self, *arguments: str) -> str:
        done = subprocess.run([self.root / "sbin/ethtool", *arguments], capture_output=True, text=True)
        if done.returncode != 0:
            raise Failure(f"ethtool {' '.join(arguments)}: {done.stderr.strip()}")
        return done.stdout

    def ethtool_figures(self, nic: str, setting: str) -> list[str]:
        """The most that the NIC allows and the present value; nothing if it does not tell."""
        option, _, label = ETHTOOL[setting]
        try:
            return re.findall(rf"^{label}:\s+([1-9]\d*)$", self.ethtool(option, nic), re.MULTILINE)
        except (Failure, OSError):
            return []

    def names_in(self, folder: str) -> list[str]:
        return sorted(path.name for path in (self.root / folder).glob("*"))


class Journal:
    """What each knob was before the first `apply`. It is saved before the knob is turned."""

    def __init__(self, machine: Machine) -> None:
        self.path = machine.root / JOURNAL
        self.boot = machine.read("proc/sys/kernel/random/boot_id")
        self.before: dict[str, str] = {}
        if self.path.exists():
            saved = json.loads(self.path.read_text())
            # A boot resets all but the file in /etc, and may give interrupts other numbers.
            same_boot = saved["boot"] == self.boot
            self.before = {knob: old for knob, old in saved["before"].items() if same_boot or knob == LIMITS}

    def save(self) -> None:
        if not self.before:
            self.path.unlink(missing_ok=True)
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".new")
        draft.write_text(json.dumps({"boot": self.boot, "before": self.before}, indent=2))
        draft.replace(self.path)


def name_of(knob: str) -> str:
    if knob.startswith("proc/sys/"):
        return knob.removeprefix("proc/sys/").replace("/", ".")
    return knob if knob.startswith("ethtool ") else f"/{knob}"


def cpu_list(text: str) -> list[int]:
    if not re.fullmatch(r"\d{1,4}(-\d{1,4})?(,\d{1,4}(-\d{1,4})?)*", text):
        raise Failure(f"{text!r} is not a list of CPUs; write one such as 0-7,16")
    ranges = [[int(end) for end in part.split("-")] for part in text.split(",")]
    if any(ends[0] > ends[-1] for ends in ranges):
        raise Failure(f"{text!r} has a range that runs backwards; write the lower CPU first")
    return sorted({cpu for ends in ranges for cpu in range(ends[0], ends[-1] + 1)})


def cpu_mask(cpus: list[int]) -> str:
    """Hexadecimal, in the groups of 32 bits that the kernel wants."""
    mask = sum(1 << cpu for cpu in cpus)
    return ",".join(f"{mask >> shift & 0xFFFFFFFF:08x}" for shift in range(max(cpus) // 32 * 32, -1, -32))


def is_met(wish: Wish, now: str) -> bool:
    if wish.knob.endswith("xps_cpus"):
        return int(now.replace(",", ""), 16) == int(wish.value.replace(",", ""), 16)
    return now == wish.value


def sysctl_wishes(machine: Machine) -> Iterator[Wish]:
    for reason, key, value in re.findall(r"^# (.*)\n(\S+) = (.*)$", (HERE / "sysctl.conf").read_text(), re.M):
        knob = "proc/sys/" + key.replace(".", "/")
        now, wanted = (machine.read(knob) or "0").split(), value.split()
        if value != "0":
            wanted = [max(pair, key=int) for pair in zip(now, wanted, strict=False)]
        if key.endswith("port_range"):
            wanted[0] = min(now[0], value.split()[0], key=int)
        yield Wish(knob, " ".join(wanted), reason)


def memory_and_cpu_wishes(machine: Machine, cpus: list[int]) -> Iterator[Wish]:
    yield Wish(LIMITS, (HERE / "limits.conf").read_text(), "Descriptors and locked memory, outside systemd.")
    huge = "sys/kernel/mm/transparent_hugepage"
    yield Wish(f"{huge}/enabled", "always", "Huge pages spare the index and the RAM tier most TLB misses.")
    yield Wish(f"{huge}/defrag", "defer", "Huge pages are made in the background, not while a shard waits.")
    for cpu in cpus:
        folder = f"sys/devices/system/cpu/cpu{cpu}/cpufreq"
        if "performance" in (machine.read(f"{folder}/scaling_available_governors") or ""):
            yield Wish(f"{folder}/scaling_governor", "performance", "A burst does not wait for the clock.")


def nic_cpus(machine: Machine, nic: str, cpus: list[int]) -> list[int]:
    """The shards' CPUs on the NIC's own NUMA node, or all of them if it has none there."""
    local = cpu_list(machine.read(f"sys/class/net/{nic}/device/local_cpulist") or "0-9999")
    return [cpu for cpu in cpus if cpu in local] or cpus


def queue_wishes(machine: Machine, nic: str, cpus: list[int]) -> Iterator[Wish]:
    for setting, wanted, reason in [
        ("combined", len(nic_cpus(machine, nic, cpus)), "One queue for each shard on the NIC's NUMA node."),
        ("rx", RING_PACKETS, "A longer ring drops no packet while its core is busy."),
    ]:
        if figures := machine.ethtool_figures(nic, setting):
            yield Wish(f"ethtool {nic} {setting}", str(min(wanted, int(figures[0]))), reason)
        else:
            print(f"note: ethtool is missing or cannot tell `{setting}` of {nic}; that stays as it is")


def interrupt_wishes(machine: Machine, nic: str, cpus: list[int]) -> Iterator[Wish]:
    device = f"sys/class/net/{nic}/device"
    # A virtio NIC's interrupts belong to the PCI device above it.
    numbers = machine.names_in(f"{device}/msi_irqs") or machine.names_in(f"{device}/../msi_irqs")
    in_use = [number for number in sorted(numbers, key=int) if (machine.root / "proc/irq" / number).is_dir()]
    near = nic_cpus(machine, nic, cpus)
    for place, number in enumerate(in_use):
        reason = "Interrupts are spread over the shards on the NIC's NUMA node."
        yield Wish(f"proc/irq/{number}/smp_affinity_list", str(near[place % len(near)]), reason)
    queues = sum(name.startswith("tx-") for name in machine.names_in(f"sys/class/net/{nic}/queues"))
    for queue in range(min(queues, len(cpus))):
        reason = "Each shard sends on one queue, so that shards do not meet at its lock."
        yield Wish(f"sys/class/net/{nic}/queues/tx-{queue}/xps_cpus", cpu_mask(cpus[queue::queues]), reason)


def disk_wishes(machine: Machine, disk: str) -> Iterator[Wish]:
    queue = f"sys/block/{disk}/queue"
    if machine.read(f"{queue}/rotational") == "1":
        yield Wish(f"{queue}/scheduler", "mq-deadline", "Sorts seeks, and puts hits ahead of log writes.")
    else:
        yield Wish(f"{queue}/scheduler", "none", "Flash has no seeks to sort; a scheduler only adds a lock.")
    yield Wish(f"{queue}/rq_affinity", "2", "A read completes on the core whose shard waits for it.")


def wishes(machine: Machine, nics: list[str], disks: list[str], cpus: list[int]) -> Iterator[Wish]:
    """Lazy, because a NIC's interrupts are known only once its queues have been set."""
    yield from sysctl_wishes(machine)
    yield from memory_and_cpu_wishes(machine, cpus)
    for nic in nics:
        yield from queue_wishes(machine, nic, cpus)
        yield from interrupt_wishes(machine, nic, cpus)
    for disk in disks:
        yield from disk_wishes(machine, disk)


def planned(machine: Machine, options: argparse.Namespace) -> Iterator[tuple[Wish, str]]:
    """Each wish that is not met, with the present value. Wrong options fail before the first."""
    disks = [disk.removeprefix("/dev/") for disk in options.disk]
    for kind, names, folder in [("NIC", options.nic, "sys/class/net"), ("disk", disks, "sys/block")]:
        known = machine.names_in(folder)
        if unknown := [name for name in names if name not in known]:
            raise Failure(f"there is no {kind} {unknown[0]}; this machine has {', '.join(known) or 'none'}")
    online = machine.read("sys/devices/system/cpu/online") or "0"
    cpus = cpu_list(options.cpus or online)
    if not set(cpus) <= set(cpu_list(online)):
        raise Failure(f"--cpus is {options.cpus}, but the CPUs of this machine are {online}")
    if options.nic and machine.names_in("run/irqbalance"):
        print("note: irqbalance will move the interrupts again; run `systemctl disable --now irqbalance`")
    for wish in wishes(machine, options.nic, disks, cpus):
        now = machine.read(wish.knob)
        if now is not None and not is_met(wish, now):
            yield wish, now


def brief(knob: str, value: str) -> str:
    return ("present" if value else "absent") if knob == LIMITS else value


def change(machine: Machine, knob: str, old: str, new: str) -> bool:
    """Turns a knob and says so. One that refuses does not stop the others."""
    try:
        machine.write(knob, new)
    except Failure as failure:
        print(f"error: {failure}", file=sys.stderr)
        return False
    print(f"{name_of(knob)}: {brief(knob, old)} -> {brief(knob, new)}")
    return True


def show(machine: Machine, options: argparse.Namespace) -> bool:
    changes = list(planned(machine, options))
    for place, (wish, now) in enumerate(changes):
        if place == 0 or wish.reason != changes[place - 1][0].reason:
            print(f"# {wish.reason}")
        print(f"{name_of(wish.knob)}: {brief(wish.knob, now)} -> {brief(wish.knob, wish.value)}")
    print(f"{len(changes)} changes would be made; `apply` makes them" if changes else "nothing to change")
    return True


def apply(machine: Machine, options: argparse.Namespace) -> bool:
    journal = Journal(machine)
    results = []
    for wish, now in planned(machine, options):
        kept = dict(journal.before)
        journal.before.setdefault(wish.knob, now)
        journal.save()
        results.append(change(machine, wish.knob, now, wish.value))
        if not results[-1]:
            journal.before = kept
            journal.save()
    print(f"{sum(results)} changes made; `revert` takes them back" if results else "nothing to change")
    return all(results)


def revert(machine: Machine, _options: argparse.Namespace) -> bool:
    journal = Journal(machine)
    if not journal.before:
        print("nothing to take back")
    for knob, old in reversed(list(journal.before.items())):
        now = machine.read(knob)
        # A knob is gone if its disk was pulled, or its queue went with a later change.
        if now is None or change(machine, knob, now, old):
            del journal.before[knob]
    journal.save()
    return not journal.before


def main() -> int:
    actions = {"show": show, "apply": apply, "revert": revert}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", nargs="?", choices=actions, default="show", help="default: show")
    parser.add_argument("--nic", action="append", default=[], help="a NIC that carries traffic; repeatable")
    parser.add_argument("--disk", action="append", default=[], help="a disk of the store; repeatable")
    parser.add_argument("--cpus", metavar="LIST", help="millpond's `cpus` setting (default: all)")
    parser.add_argument("--root", type=Path, default=Path("/"), help="the folder that holds proc and sys")
    options = parser.parse_args()
    try:
        return 0 if actions[options.action](Machine(options.root), options) else 1
    except Failure as failure:
        print(f"error: {failure}", file=sys.stderr)
    except PermissionError as error:
        print(f"error: {error.filename}: {error.strerror}; run this as root", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
