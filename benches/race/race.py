#!/usr/bin/env python3
"""Races millpond against nginx, Varnish, Squid, Traffic Server and the kernel's floor.

The server has core 0; wrk and the origin share core 1. One wrk core cannot saturate a fast server, so the
figure to compare is server CPU per request. Needs root and Debian's wrk, nginx, varnish, squid, trafficserver
and liburing-dev. Run it from the project's root, after `cargo build --release`; MILLPOND names another
binary. Prints one line of JSON for each workload and server: its typical round.
"""

import argparse
import http.client
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import contenders
import sessions
from contenders import CONTENDERS, Plan


@dataclass(frozen=True)
class Workload:
    # ram: random hits. disk: each object once, after the page cache is dropped. fill: only misses.
    kind: str
    body_bytes: int
    objects: int
    ram_mib: int


@dataclass
class Round:
    cpu_us: float
    per_second: int
    p99: str
    from_origin: float
    # Cores that the host of a virtual machine took away meanwhile.
    stolen: float


Turns = Generator[None, None, Round]


WORKLOADS = {
    "ram-1k": Workload("ram", 1024, 5000, 512),
    "ram-64k": Workload("ram", 65536, 1000, 512),
    "ram-1m": Workload("ram", 1048576, 100, 512),
    "disk-16k": Workload("disk", 16384, 30000, 16),
    "disk-1m": Workload("disk", 1048576, 1500, 16),
    "fill-16k": Workload("fill", 16384, 30000, 16),
}
# Varnish has no persistent store. The floor has no cache, and copies: at 1 MiB that is no floor.
RUNS_ONLY = {"floor": ("ram-1k", "ram-64k"), "varnish": ("ram-1k", "ram-64k", "ram-1m")}
DISK_MIB = 4096


def get(connection: http.client.HTTPConnection, path: str) -> bytes:
    connection.request("GET", path)
    return connection.getresponse().read()


def origin_requests(port: int) -> int:
    return int(get(http.client.HTTPConnection("127.0.0.1", port), "/status").split(b"\n")[2].split()[2])


def warm(plan: Plan, objects: int, expected: bytes) -> None:
    def fetch(first: int) -> None:
        connection = http.client.HTTPConnection("127.0.0.1", plan.port, timeout=30)
        for number in range(first, objects + 1, 4):
            if get(connection, f"/{plan.body_bytes}/{number}") != expected:
                raise RuntimeError("wrong body")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fetch, range(1, 5)))


def wrk(port: int, workload: Workload, seconds: int, batch: int = 0) -> str:
    """Gives wrk's report. Only `ram` runs for a set time; the others end after their last object."""
    command = [
        "taskset",
        "-c",
        str(sessions.CLIENT_CPU),
        "wrk",
        "-t1",
        "-c64",
        "--latency",
        "--timeout",
        "10s",
    ]
    command += [
        f"-d{seconds if workload.kind == 'ram' else 30}s",
        "-s",
        str(Path(__file__).with_name("load.lua")),
    ]
    command += [f"http://127.0.0.1:{port}/", "--", workload.kind, str(workload.body_bytes)]
    report = ""
    with subprocess.Popen(
        [*command, str(workload.objects), str(batch)], stdout=subprocess.PIPE, text=True
    ) as child:
        for line in child.stdout or ():
            report += line
            if line == "done\n":
                child.send_signal(signal.SIGINT)
    if errors := re.search(r"Non-2xx.*|Socket errors.*", report):
        raise RuntimeError(errors[0])
    return report


def figure(report: str, pattern: str) -> str:
    if found := re.search(pattern, report):
        return found[1]
    raise RuntimeError(f"wrk did not report {pattern}: {report}")


def timed(plan: Plan, session: int, load: Callable[[], str]) -> Round:
    """Measures the server while `load` runs, which gives wrk's report."""
    fetched, cpu_s = origin_requests(plan.origin), sessions.cpu_seconds(session)
    stolen_s, start = sessions.stolen_seconds(), time.monotonic()
    report = load()
    requests = int(figure(report, r"([1-9]\d*) requests in"))
    return Round(
        cpu_us=round((sessions.cpu_seconds(session) - cpu_s) * 1e6 / requests, 1),
        per_second=int(figure(report, r"Requests/sec:\s+(\d+)")),
        p99=figure(report, r"\s99%\s+(\S+)"),
        from_origin=round((origin_requests(plan.origin) - fetched - 1) / requests, 3),
        stolen=round((sessions.stolen_seconds() - stolen_s) / (time.monotonic() - start), 3),
    )


def run_round(plan: Plan, session: int, workload: Workload, seconds: int, batch: int) -> Round:
    if workload.kind == "disk":
        sessions.forget_pages(plan.home)
    return timed(plan, session, lambda: wrk(plan.port, workload, seconds, batch))


def typical(rounds: list[Round]) -> Round:
    """The median round of the half that the host disturbed least."""
    calm = sorted(rounds, key=lambda each: each.stolen)[: len(rounds) // 2 + 1]
    return sorted(calm, key=lambda each: each.cpu_us)[(len(calm) - 1) // 2]


def entry(name: str, workload: Workload, root: Path, origin: int, args: argparse.Namespace) -> Turns:
    """Races one server, and pauses before each of its rounds."""
    with tempfile.TemporaryDirectory(dir=root) as home:
        Path(home).chmod(0o777)
        plan = Plan(Path(home), sessions.free_port(), origin, workload.ram_mib, DISK_MIB, workload.body_bytes)
        command, rounds = CONTENDERS[name](plan), []
        with sessions.running(command, plan.port, sessions.SERVER_CPU, plan.home / "out.log") as session:
            if name != "floor" and workload.kind != "fill":
                warm(plan, workload.objects, (root / "origin" / str(workload.body_bytes)).read_bytes())
            if workload.kind == "ram":
                wrk(plan.port, workload, 1)
            for batch in range(args.rounds):
                os.sync()
                yield
                rounds.append(run_round(plan, session, workload, args.seconds, batch))
            if workload.kind == "fill":
                # A fill counts only if it was stored, so ask for some of the last batch again.
                again = replace(workload, objects=workload.objects // 10)
                if run_round(plan, session, again, args.seconds, args.rounds - 1).from_origin > 0.05:
                    raise RuntimeError("the filled objects were not stored")
            elif any(each.from_origin > 0.01 for each in rounds):
                raise RuntimeError("more than 1% of the hits went to the origin")
    return typical(rounds)


def take_turns(entries: dict[str, Turns]) -> Iterator[tuple[str, dict[str, object]]]:
    """Round by round, so that a slow minute of the machine is no server's alone."""
    try:
        while entries:
            for name, turns in list(entries.items()):
                try:
                    next(turns)
                except StopIteration as finish:
                    del entries[name]
                    yield name, asdict(finish.value)
                except (
                    RuntimeError,
                    OSError,
                    http.client.HTTPException,
                    subprocess.SubprocessError,
                ) as error:
                    del entries[name]
                    yield name, {"error": str(error)}
    finally:
        for turns in entries.values():
            turns.close()


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--only", default=",".join(CONTENDERS), help="contenders (default: %(default)s)")
    parser.add_argument("--seconds", type=int, default=3, help="of each round of a ram workload")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--dir", default="/var/tmp", help="a folder on the disk to measure (default: %(default)s)"
    )
    args = parser.parse_args()
    for given, known in [(args.workloads, list(WORKLOADS)), (args.only.split(","), list(CONTENDERS))]:
        for name in set(given) - set(known):
            parser.error(f"{name} is not one of {', '.join(known)}")
    if min(args.seconds, args.rounds) < 1:
        parser.error("--seconds and --rounds must be at least 1")
    return args


def main() -> int:
    args, failed = parse_arguments(), False
    with tempfile.TemporaryDirectory(dir=args.dir) as folder:
        root, port = Path(folder), sessions.free_port()
        root.chmod(0o755)
        with sessions.running(
            contenders.origin(root / "origin", port), port, sessions.CLIENT_CPU, root / "origin.log"
        ):
            for workload in args.workloads:
                names = [name for name in args.only.split(",") if workload in RUNS_ONLY.get(name, WORKLOADS)]
                entries = {name: entry(name, WORKLOADS[workload], root, port, args) for name in names}
                for name, result in take_turns(entries):
                    failed |= "error" in result
                    print(json.dumps({"workload": workload, "server": name, **result}), flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
