#!/usr/bin/env python3
"""Measures what a block list of a million entries, and all the profiles, cost in memory and for each hit.

Four forward proxies take turns on core 0, each with 1 KiB RAM hits spread over 2,000 host names, so that
look-ups do not stay in the CPU's nearest cache. Needs wrk and `cargo build --release`; run it from the
project's root. Prints one line of JSON for each proxy, with the median round.
"""

import argparse
import contextlib
import http.client
import json
import os
import re
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import sessions
from contenders import write

BINARY = os.environ.get("MILLPOND", "target/release/millpond")
ENTRIES, HOSTS = 1_000_000, 2_000
PROFILES = "steam,windows-update,xbox,playstation,blizzard,riot,apt,dnf,hls-dash"
LOAD = """local requests, turn = {}, 0
function init(args)
  for url in io.lines(args[1]) do requests[#requests + 1] = wrk.format("GET", url) end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end"""


@dataclass
class Proxy:
    name: str
    port: int
    session: int
    start_s: float
    resident_mb: float
    peak_mb: float
    cpu_us: list[float] = field(default_factory=list)


def start(stack: contextlib.ExitStack, home: Path, name: str, flags: list[str]) -> Proxy:
    port, began = sessions.free_port(), time.monotonic()
    command = [BINARY, "serve", f"--listen=127.0.0.1:{port}", "--admin=127.0.0.1:0", "--access-log=off"]
    command += [f"--store={home}/{name}.store", "--store-size=64MiB", f"--hosts={home}/hosts", *flags]
    session = stack.enter_context(sessions.running(command, port, sessions.SERVER_CPU, home / "log"))
    status = Path(f"/proc/{session}/status").read_text()
    peak_mb, resident_mb = (int(kib) * 1024 / 1e6 for kib in re.findall(r"Vm(?:HWM|RSS):\s+(\d+)", status))
    return Proxy(name, port, session, time.monotonic() - began, resident_mb, peak_mb)


def expect(proxy: Proxy, urls: list[str], status: int) -> None:
    connection = http.client.HTTPConnection("127.0.0.1", proxy.port, timeout=30)
    for url in urls:
        connection.request("GET", url)
        response = connection.getresponse()
        response.read()
        if response.status != status:
            raise SystemExit(f"{proxy.name} answered {url} with {response.status}, not {status}")


def run_round(proxy: Proxy, home: Path) -> None:
    before_s = sessions.cpu_seconds(proxy.session)
    wrk = ["wrk", "-t1", "-c64", "-d2s", f"-s{home}/load.lua", f"http://127.0.0.1:{proxy.port}/"]
    report = subprocess.check_output([*wrk, "--", f"{home}/urls"], text=True)
    requests = re.search(r"(\d+) requests in", report)
    if not requests or "Non-2xx" in report:
        raise SystemExit(f"the load failed:\n{report}")
    proxy.cpu_us.append((sessions.cpu_seconds(proxy.session) - before_s) * 1e6 / int(requests[1]))


def measure(stack: contextlib.ExitStack, home: Path, rounds: int) -> list[Proxy]:
    origin_port = sessions.free_port()
    origin = [BINARY, "origin", f"--listen=127.0.0.1:{origin_port}"]
    stack.enter_context(sessions.running(origin, origin_port, sessions.CLIENT_CPU, home / "log"))
    hosts = [f"static.site{number}.example.test" for number in range(HOSTS)]
    urls = [f"http://{host}:{origin_port}/1024/images/photo.jpg" for host in hosts]
    write(home / "hosts", "".join(f"127.0.0.1 {host}\n" for host in hosts))
    write(home / "urls", "\n".join(urls))
    write(home / "load.lua", LOAD)
    domains = write(home / "domains", "".join(f".tracker{n}.example.test\n" for n in range(ENTRIES)))
    paths = write(home / "paths", "".join(f"tracker{n}.example.test/ads/{n}/\n" for n in range(ENTRIES)))

    proxies = [
        start(stack, home, "plain", []),
        start(stack, home, "profiles", [f"--profiles={PROFILES}"]),
        start(stack, home, "domains", [f"--block-list={domains}"]),
        start(stack, home, "prefixes", [f"--block-list={paths}"]),
    ]
    with ThreadPoolExecutor(8) as pool:
        warming = [pool.submit(expect, proxy, urls[first::8], 200) for proxy in proxies for first in range(8)]
    for batch in warming:
        batch.result()
    for proxy in proxies[2:]:
        expect(proxy, [f"http://tracker{ENTRIES - 1}.example.test/ads/{ENTRIES - 1}/a"], 403)
    for _ in range(rounds):
        for proxy in proxies:
            run_round(proxy, home)
    return proxies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    os.sched_setaffinity(0, [sessions.CLIENT_CPU])
    with tempfile.TemporaryDirectory(dir="target") as home, contextlib.ExitStack() as stack:
        for proxy in measure(stack, Path(home), rounds):
            figures = {
                "cpu_us": statistics.median(proxy.cpu_us),
                "cpu_us_min": min(proxy.cpu_us),
                "cpu_us_max": max(proxy.cpu_us),
                "resident_mb": proxy.resident_mb,
                "peak_mb": proxy.peak_mb,
                "start_s": proxy.start_s,
            }
            print(json.dumps({"proxy": proxy.name} | {key: round(x, 2) for key, x in figures.items()}))


if __name__ == "__main__":
    main()
