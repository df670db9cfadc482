#!/usr/bin/env python3
"""Measures a store of many small objects: RAM for each, the cost of a hit, and the time to the first hit.

Run it from the project's root, after `cargo build --release`; MILLPOND names another binary. It needs wrk,
and about 800 bytes of disk for each object. It prints one line of JSON for each count of objects.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

MILLPOND = os.environ.get("MILLPOND", "target/release/millpond")
BODY_BYTES = 100
DISK_BYTES_PER_OBJECT = 800
HITS = 200_000
WARM_UP_OBJECTS = 5_000
# The server flushes, and then gives back the buffers that it has stopped using.
SETTLE_S = 5
TARGETS = {"ram_bytes_per_object": 24.0, "start_after_stop_s": 2.0, "start_after_kill_s": 10.0}

# Asks for the objects that `pick` makes of the numbers up to `count`, then waits for the last answers.
LOAD = """local asked, answered = -1, 0
request = function()
  asked = asked + 1
  local n = math.max(1, math.min(asked, {count}))
  return "GET /{body}/" .. string.format("%d", {pick}) .. " HTTP/1.1\\r\\nHost: bench\\r\\n\\r\\n"
end
response = function()
  answered = answered + 1
  if answered == {count} + 1000 then os.exit(0) end
end"""


@dataclass
class Server:
    process: subprocess.Popen[str]
    address: str
    admin: str

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    def cpu_seconds(self) -> float:
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def metric(self, name: str) -> float:
        with urllib.request.urlopen(f"http://{self.admin}/metrics") as answer:
            text = answer.read().decode()
        return sum(map(float, re.findall(rf"^millpond_{re.escape(name)} (\S+)$", text, re.MULTILINE)))

    def is_hit(self, number: int) -> bool:
        url = f"http://{self.address}/{BODY_BYTES}/{number}"
        with urllib.request.urlopen(urllib.request.Request(url, headers={"Host": "bench"})) as answer:
            return "; hit" in answer.headers["Cache-Status"]


@contextlib.contextmanager
def running(words: list[str], last_line: str) -> Iterator[Server]:
    """Runs millpond until the block ends, and then kills it."""
    with subprocess.Popen([MILLPOND, *words], stderr=subprocess.PIPE, text=True) as process:
        try:
            said = ""
            while last_line not in said:
                if not (process.stderr and (line := process.stderr.readline())):
                    sys.exit(f"millpond did not start: {said}")
                said += line
            addresses = dict(re.findall(r"(listening|admin) on (\S+)", said))
            yield Server(process, addresses["listening"], addresses.get("admin", ""))
        finally:
            process.kill()


def load(server: Server, home: Path, count: int, pick: str) -> None:
    script = home / "load.lua"
    script.write_text(LOAD.format(count=count, body=BODY_BYTES, pick=pick))
    command = [
        "wrk",
        "-t1",
        "-c64",
        "-d10h",
        "--timeout",
        "60s",
        "-s",
        str(script),
        f"http://{server.address}/",
    ]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)


def hit_figures(server: Server, home: Path, count: int) -> dict[str, float]:
    """Every hit reads the disk: they are spread over all objects, and the RAM tier is off."""
    names = ['requests_total{result="hit"}', 'requests_total{result="miss"}']
    before, cpu = [server.metric(name) for name in names], server.cpu_seconds()
    load(server, home, HITS, f"n * 7919 % {count} + 1")
    cpu = server.cpu_seconds() - cpu
    hits, misses = (server.metric(name) - earlier for name, earlier in zip(names, before, strict=True))
    return {"cpu_us_per_hit": round(cpu * 1e6 / hits, 1), "hit_ratio": round(hits / (hits + misses), 5)}


def measure(count: int, home: Path, origin: str, cpus: str) -> dict[str, float]:
    size_bytes = max(count * DISK_BYTES_PER_OBJECT, 2**28)
    serve = ["serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--origin", f"http://{origin}"]
    serve += ["--store", str(home / "store"), "--store-size", str(size_bytes), "--ram", "0"]
    serve += ["--access-log", "off", "--cpus", cpus]
    with running(serve, "ready") as server:
        load(server, home, WARM_UP_OBJECTS, "n")
        time.sleep(SETTLE_S)
        idle_bytes = server.resident_bytes()
        load(server, home, count, "n")
        time.sleep(SETTLE_S)
        figures = {"objects": server.metric("objects"), "idle_mib": round(idle_bytes / 2**20, 1)}
        figures["ram_bytes_per_object"] = round((server.resident_bytes() - idle_bytes) / count, 1)
        figures["index_bytes_per_object"] = round(server.metric("index_bytes") / count, 1)
        figures["policy_bytes_per_object"] = round(server.metric("store_policy_bytes") / count, 1)
        figures |= hit_figures(server, home, count)
        server.process.terminate()
        server.process.wait()
    for after in ("stop", "kill"):
        start = time.monotonic()
        with running(serve, "ready") as server:
            if not server.is_hit(count // 2) or server.metric("objects") < figures["objects"]:
                sys.exit(f"objects were lost after a {after}")
            figures[f"start_after_{after}_s"] = round(time.monotonic() - start, 2)
            time.sleep(SETTLE_S)
            figures[f"ram_after_{after}"] = round((server.resident_bytes() - idle_bytes) / count, 1)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[1_000_000, 10_000_000])
    parser.add_argument("--cpus", default="0", help="as for `millpond serve`")
    parser.add_argument("--folder", default="/var/tmp", help="where the store is made")
    args = parser.parse_args()
    missed: set[str] = set()
    with running(["origin", "--listen", "127.0.0.1:0"], "listening on") as origin:
        for count in args.counts:
            with tempfile.TemporaryDirectory(dir=args.folder) as home:
                figures = measure(count, Path(home), origin.address, args.cpus)
            print(json.dumps(figures), flush=True)
            missed |= {name for name, most in TARGETS.items() if figures[name] > most}
    sys.exit(f"missed: {', '.join(sorted(missed))}" if missed else 0)


if __name__ == "__main__":
    main()
