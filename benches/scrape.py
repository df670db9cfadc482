#!/usr/bin/env python3
"""Measure what scraping /metrics costs a loaded cache. Needs wrk, two CPUs and a release build.

The whole server is held to one CPU, so that every cycle of a scrape is taken from the shard. Runs with and
without scraping alternate. One scrape a second is lost in the noise of most machines, so the cost is also
measured at a hundred a second, and as the CPU time of the thread that answers.
"""

import argparse
import http.client
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

TARGET = Path(__file__).resolve().parent.parent / "target"
SCRAPES_PER_SECOND = (0, 1, 100)


@contextmanager
def running(cpu: int, command: list[str], last_words: str) -> Iterator[tuple[int, list[str]]]:
    """Runs a server, and gives its process id and the addresses that it names up to `last_words`."""
    pinned = ["taskset", "-c", str(cpu), *command]
    with subprocess.Popen(pinned, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            said = ""
            while last_words not in said:
                line = process.stdout.readline() if process.stdout else ""
                if not line:
                    raise SystemExit(f"{command[0]} did not start: {said}")
                said += line
            yield process.pid, re.findall(r"(?:listening|admin) on ([\d.:]+)", said)
        finally:
            process.terminate()


def control_thread_ns(pid: int) -> int:
    return int(Path(f"/proc/{pid}/task/{pid}/schedstat").read_text().split()[0])


def requests_per_second(proxy: str, admin: str, scrapes_per_second: int, seconds: int) -> float:
    scraper = http.client.HTTPConnection(admin)
    wrk = ["wrk", "-t1", "-c64", f"-d{seconds}s", f"http://{proxy}/1024/a"]
    with subprocess.Popen(wrk, stdout=subprocess.PIPE, text=True) as load:
        start = time.monotonic()
        for scrape in range(scrapes_per_second * seconds):
            time.sleep(max(0, start + (scrape + 0.5) / scrapes_per_second - time.monotonic()))
            scraper.request("GET", "/metrics")
            if b"millpond_requests_total" not in scraper.getresponse().read():
                raise SystemExit("a scrape gave no metrics")
        report = load.communicate()[0]
    scraper.close()
    rate = re.search(r"Requests/sec:\s+([\d.]+)", report)
    if not rate or "Non-2xx" in report:
        raise SystemExit(f"the load failed:\n{report}")
    return float(rate[1])


def measure(pid: int, proxy: str, admin: str, rounds: int, seconds: int) -> None:
    requests_per_second(proxy, admin, 0, 1)
    rates: dict[int, list[float]] = {scrapes: [] for scrapes in SCRAPES_PER_SECOND}
    cpu_ns = dict.fromkeys(SCRAPES_PER_SECOND, 0)
    for turn in range(rounds):
        for scrapes in SCRAPES_PER_SECOND[turn % 3 :] + SCRAPES_PER_SECOND[: turn % 3]:
            before_ns = control_thread_ns(pid)
            rates[scrapes].append(requests_per_second(proxy, admin, scrapes, seconds))
            cpu_ns[scrapes] += control_thread_ns(pid) - before_ns

    print(f"no scraping: {statistics.mean(rates[0]):,.0f} requests a second")
    for scrapes in SCRAPES_PER_SECOND[1:]:
        losses = [100 * (1 - rate / base) for rate, base in zip(rates[scrapes], rates[0], strict=True)]
        loss, error = statistics.mean(losses), statistics.stdev(losses) / rounds**0.5
        scrape_ms = (cpu_ns[scrapes] - cpu_ns[0]) / (scrapes * seconds * rounds) / 1e6
        print(f"{scrapes:3} a second: {loss:.2f}% fewer (standard error {error:.2f}),", end=" ")
        print(f"{scrape_ms:.2f} ms of CPU a scrape")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default=os.environ.get("MILLPOND", str(TARGET / "release/millpond")))
    parser.add_argument("--rounds", type=int, default=24)
    options = parser.parse_args()
    server_cpu, client_cpu = sorted(os.sched_getaffinity(0))[:2]
    os.sched_setaffinity(0, [client_cpu])

    origin = [options.binary, "origin", "--listen=127.0.0.1:0"]
    with tempfile.TemporaryDirectory(dir=TARGET) as folder, running(client_cpu, origin, " on ") as (_, found):
        serve = [options.binary, "serve", f"--origin=http://{found[0]}", f"--store={folder}/store"]
        serve += ["--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--store-size=64MiB", "--access-log=off"]
        with running(server_cpu, serve, "ready") as (pid, (proxy, admin)):
            measure(pid, proxy, admin, options.rounds, 1)


if __name__ == "__main__":
    main()
