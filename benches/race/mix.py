#!/usr/bin/env python3
"""Plays a realistic mix against a full store, checks every byte, and watches small hits and memory.

Popularity is Zipf, sizes run from 1 KiB to 100 MB, a fifth of the requests are for new objects, a fifth ask
for a range, and a twentieth hang up. Each body is compared with the origin's own. `--minutes 30` is the soak.
Needs wrk. Run it from the project's root, after `cargo build --release`; MILLPOND names another binary.
"""

import argparse
import contextlib
import http.client
import itertools
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import contenders
import race
import sessions
from contenders import Plan

POPULAR_OBJECTS, ZIPF_EXPONENT, CLIENTS = 20_000, 0.9, 8
STORE_MIB, RAM_MIB = 1024, 128
PIECE_BYTES = 256 * 1024
POPULARITY = list(itertools.accumulate(rank**-ZIPF_EXPONENT for rank in range(1, POPULAR_OBJECTS + 1)))
# The share of objects, and the range of their sizes.
SIZES = [(0.80, 1 << 10, 1 << 16), (0.18, 1 << 16, 1 << 20), (0.018, 1 << 20, 10**7), (0.002, 10**7, 10**8)]


def size_of(name: str) -> int:
    dice = random.Random(name)
    _, low, high = dice.choices(SIZES, [share for share, _, _ in SIZES])[0]
    return int(low * (high / low) ** dice.random())


class Client:
    def __init__(self, plan: Plan, seed: int) -> None:
        self.dice, self.counts = random.Random(seed), Counter[str]()
        self.cache = http.client.HTTPConnection("127.0.0.1", plan.port, timeout=120)
        self.origin = http.client.HTTPConnection("127.0.0.1", plan.origin, timeout=120)

    def run(self, stop: threading.Event) -> Counter[str]:
        # Only what the probe leaves of the clients' core, or its latency would be that of this script.
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        while not stop.is_set():
            try:
                self.counts[self.ask()] += 1
            except (OSError, http.client.HTTPException) as error:
                print(f"a request failed: {error!r}", file=sys.stderr)
                self.counts["failed"] += 1
                self.hang_up()
        return self.counts

    def hang_up(self) -> None:
        self.cache.close()
        self.origin.close()

    def ask(self) -> str:
        rank = self.dice.choices(range(POPULAR_OBJECTS), cum_weights=POPULARITY)[0]
        name = f"new-{self.dice.getrandbits(64)}" if self.dice.random() < 0.2 else f"popular-{rank}"
        size, fields = size_of(name), {}
        if self.dice.random() < 0.2:
            first = self.dice.randrange(size)
            fields["Range"] = f"bytes={first}-{self.dice.randrange(first, size)}"
        patience_bytes = self.dice.randrange(size) if self.dice.random() < 0.05 else size + 1
        for connection in (self.cache, self.origin):
            connection.request("GET", f"/{size}/{name}", headers=fields)
        got, expected = self.cache.getresponse(), self.origin.getresponse()
        while got.status == expected.status and (piece := got.read(PIECE_BYTES)) == expected.read(
            PIECE_BYTES
        ):
            self.counts["bytes"] += len(piece)
            patience_bytes -= len(piece)
            if not piece:
                return "right"
            if patience_bytes < 0:
                self.hang_up()
                return "hung_up"
        print(f"wrong answer for /{size}/{name} {fields}: status {got.status}", file=sys.stderr)
        self.hang_up()
        return "wrong"


def probe_p99(plan: Plan, seconds: int) -> str:
    """The 99th percentile of small hits."""
    script = """request = function() return wrk.format("GET", "/1024/probe-" .. math.random(100)) end
    delay = function() return 2 end"""
    command = ["wrk", "-t1", "-c8", f"-d{seconds}s", "--latency", "-s"]
    command += [contenders.write(plan.home / "probe.lua", script), f"http://127.0.0.1:{plan.port}/"]
    return race.figure(
        subprocess.run(command, capture_output=True, text=True, check=True).stdout, r"\s99%\s+(\S+)"
    )


def metric(admin: str, name: str) -> float:
    with urllib.request.urlopen(f"http://{admin}/metrics") as answer:
        return sum(
            map(float, re.findall(rf"^millpond_{name}(?:{{.*}})? (\S+)$", answer.read().decode(), re.M))
        )


def watch(plan: Plan, admin: str, minutes: float) -> None:
    """Waits for the store to have turned over, and then prints ten samples."""
    deadline = time.monotonic() + 600
    while metric(admin, "store_written_bytes_total") < 1.2 * (STORE_MIB << 20):
        if time.monotonic() > deadline:
            raise RuntimeError("the store did not fill in ten minutes")
        time.sleep(1)
    start = time.monotonic()
    for tenth in range(1, 11):
        time.sleep(max(0.0, start + tenth * minutes * 6 - 2 - time.monotonic()))
        sample = {
            "small_hit_p99": probe_p99(plan, 2),
            "seconds": round(time.monotonic() - start),
            "resident_mib": round(metric(admin, "resident_bytes") / 2**20),
            "descriptors": round(metric(admin, "open_descriptors")),
            "written_mib": round(metric(admin, "store_written_bytes_total") / 2**20),
        }
        print(json.dumps(sample), flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--minutes", type=float, default=0.4, help="after the store is full (default: %(default)s)"
    )
    parser.add_argument("--shards", type=int, default=1)
    args = parser.parse_args()
    os.sched_setaffinity(0, {sessions.CLIENT_CPU})
    with tempfile.TemporaryDirectory(dir="/var/tmp") as home, contextlib.ExitStack() as stack:
        plan = Plan(Path(home), sessions.free_port(), sessions.free_port(), RAM_MIB, STORE_MIB, 0)
        cache, log = contenders.millpond(plan), plan.home / "out.log"
        cache[cache.index("--cpus") + 1] = ",".join([str(sessions.SERVER_CPU)] * args.shards)
        origin = ["chrt", "--idle", "0", cache[0], "origin", "--listen", f"127.0.0.1:{plan.origin}"]
        stack.enter_context(sessions.running(origin, plan.origin, sessions.CLIENT_CPU, log))
        stack.enter_context(sessions.running(cache, plan.port, sessions.SERVER_CPU, log))
        probe_p99(plan, 1)
        print(json.dumps({"quiet_small_hit_p99": [probe_p99(plan, 2) for _ in range(3)]}), flush=True)
        stop = threading.Event()
        with ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(Client(plan, seed).run, stop) for seed in range(CLIENTS)]
            try:
                watch(plan, cache[cache.index("--admin") + 1], args.minutes)
            finally:
                stop.set()
        counts = sum((client.result() for client in clients), Counter[str]())
        print(json.dumps({kind: counts[kind] for kind in ("right", "hung_up", "wrong", "failed", "bytes")}))
        return 1 if counts["wrong"] or counts["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
