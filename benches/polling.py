#!/usr/bin/env python3
"""Measures the polling server on real processes: across a slow link, and with a million URLs.

Run it from the project's root, after `cargo build --release`; MILLPOND names another binary. Each case prints
lines of JSON, and fails the run if it misses its target.

    clients --- cache ===== delaying relay ===== poller --- origin
                      \\==== delaying relay ===============/

Everything that the cache sends or receives beyond its clients crosses a relay, which delays it each way and
counts its bytes (TCP payload, so TLS counts and packet headers do not).
"""

import argparse
import asyncio
import contextlib
import functools
import json
import os
import random
import re
import secrets
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field
from email.utils import formatdate
from pathlib import Path

MILLPOND = os.environ.get("MILLPOND", "target/release/millpond")
ANY_PORT = "127.0.0.1:0"
Figures = dict[str, float | str | bool]


@dataclass
class Running:
    process: subprocess.Popen[bytes]
    log: Path

    def port(self, lead: str) -> int:
        while not (found := re.search(rf"{lead} on \S+:(\d+)\D", self.log.read_text())):
            if self.process.poll() is not None:
                sys.exit(f"millpond did not start: {self.log.read_text()}")
            time.sleep(0.02)
        return int(found[1])

    def metric(self, series: str) -> float:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        text = opener.open(f"http://127.0.0.1:{self.port('admin')}/metrics").read().decode()
        found = re.search(rf"^millpond_{re.escape(series)} (\S+)$", text, re.MULTILINE)
        return float(found[1]) if found else 0

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return round(int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6, 1)


@contextlib.contextmanager
def running(home: Path, *words: object) -> Iterator[Running]:
    log = home / f"{secrets.token_hex(4)}.log"
    command = [MILLPOND, *map(str, words), "--listen", ANY_PORT]
    with log.open("wb") as out, subprocess.Popen(command, stdout=out, stderr=out) as process:
        try:
            yield Running(process, log)
        finally:
            process.terminate()


def cache_words(home: Path, poller_port: int | None) -> list[object]:
    words: list[object] = [
        "serve",
        "--admin",
        ANY_PORT,
        "--access-log",
        "off",
        "--cpus",
        min(os.sched_getaffinity(0)),
    ]
    words += ["--store", home / secrets.token_hex(4), "--filter", "off"]
    if poller_port:
        words += ["--poller", f"127.0.0.1:{poller_port}", "--secret-file", home / "secret", "--poll", "all"]
    return words


def poller_words(home: Path, period_s: float) -> list[object]:
    files = ["--secret-file", home / "secret", "--state", home / "state"]
    return ["poller", "--admin", ANY_PORT, "--period", f"{round(period_s * 1000)}ms", *files]


@dataclass
class Link:
    """Relays connections, each byte late by the delay. A handshake costs a round trip, as it would."""

    delay_s: float
    carried_bytes: int = 0

    async def relay(self, near_host: str, near_port: int, far_host: str, far_port: int) -> int:
        async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with contextlib.suppress(OSError, asyncio.CancelledError):
                await asyncio.sleep(2 * self.delay_s)
                far_reader, far_writer = await asyncio.open_connection(far_host, far_port)
                await asyncio.gather(self.carry(reader, far_writer), self.carry(far_reader, writer))

        return int((await asyncio.start_server(connect, near_host, near_port)).sockets[0].getsockname()[1])

    async def carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        later = asyncio.get_running_loop().call_later
        while piece := await reader.read(65536):
            self.carried_bytes += len(piece)
            later(self.delay_s, writer.write, piece)
        later(self.delay_s, writer.close)


@dataclass
class Origin:
    """Serves /KIND/NUMBER, whose body is its version. The kind is its Cache-Control."""

    versions: dict[str, int] = field(default_factory=dict)
    requests: int = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while head := (await reader.readuntil(b"\r\n\r\n")).decode():
                self.requests += 1
                path = head.split()[1]
                version = self.versions.get(path, 0)
                tag = f'"5f3a9c1e-{version:04x}"'
                fields = f"Date: {formatdate(usegmt=True)}\r\nETag: {tag}\r\n"
                fields += f"Cache-Control: {path.split('/')[1]}\r\n"
                if tag in head:
                    writer.write(f"HTTP/1.1 304 Not Modified\r\n{fields}\r\n".encode())
                else:
                    writer.write(
                        f"HTTP/1.1 200 OK\r\n{fields}Content-Length: 1024\r\n\r\n{version:1024}".encode()
                    )


@dataclass
class Clients:
    """Asks on idle connections, and on new ones when all are busy, so that a slow answer delays no other."""

    port: int
    origin: str
    idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = field(default_factory=list)

    async def get(self, path: str) -> tuple[int, float]:
        """The version, and the seconds it took."""
        reader, writer = (
            self.idle.pop() if self.idle else await asyncio.open_connection("127.0.0.1", self.port)
        )
        start = time.monotonic()
        fields = f"Host: {self.origin}\r\nUser-Agent: polling-benchmark\r\nAccept: */*\r\n"
        writer.write(f"GET http://{self.origin}{path} HTTP/1.1\r\n{fields}\r\n".encode())
        if not (head := await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200"):
            raise RuntimeError(head)
        version = int(await reader.readexactly(1024))
        self.idle.append((reader, writer))
        return version, time.monotonic() - start

    async def load(self, paths: list[str], per_second: int, seconds: float) -> dict[str, list[float]]:
        """The latencies by kind of object."""
        chosen, start, tasks = (
            random.Random(1).choices(paths, k=round(per_second * seconds)),
            time.monotonic(),
            [],
        )
        for number, path in enumerate(chosen):
            await asyncio.sleep(start + number / per_second - time.monotonic())
            tasks.append(asyncio.create_task(self.get(path)))
        latencies: dict[str, list[float]] = {}
        for path, (_, took_s) in zip(chosen, await asyncio.gather(*tasks), strict=True):
            latencies.setdefault(path.split("/")[1], []).append(took_s)
        return latencies

    async def stale_seconds(self, origin: Origin, path: str, wait_s: float) -> tuple[float, float]:
        """Changes an object. How long until it was last asked for in vain, and until the new one had come."""
        await asyncio.sleep(wait_s)
        origin.versions[path], changed, stale_s = 1, time.monotonic(), 0.0
        while True:
            asked_s = time.monotonic() - changed
            if (await self.get(path))[0] == 1:
                return stale_s, time.monotonic() - changed
            stale_s = asked_s
            await asyncio.sleep(0.025)


async def across_the_link(home: Path, args: argparse.Namespace, kind: str, is_polled: bool) -> Figures:
    link, origin = Link(args.delay), Origin()
    port = (await asyncio.start_server(origin.serve, "127.0.0.3", 0)).sockets[0].getsockname()[1]
    await link.relay("127.0.0.2", port, "127.0.0.3", port)
    (home / "near").write_text("127.0.0.2 origin.test")
    (home / "far").write_text("127.0.0.3 origin.test")
    with contextlib.ExitStack() as stack:
        poller_port = None
        if is_polled:
            far = ["--hosts", home / "far", "--origin-rate", 1000]
            poller = stack.enter_context(running(home, *poller_words(home, args.period), *far))
            poller_port = await link.relay("127.0.0.1", 0, "127.0.0.1", poller.port("listening"))
        cache = stack.enter_context(running(home, *cache_words(home, poller_port), "--hosts", home / "near"))
        clients = Clients(cache.port("listening"), f"origin.test:{port}")
        paths = [f"/{kind}/{number}" for number in range(args.objects)]
        plain = [f"/max-age=86400/{number}" for number in range(args.objects // 10)]
        await asyncio.gather(*map(clients.get, paths + plain))
        await asyncio.sleep(12 * args.delay)

        filled_bytes, filled_requests = link.carried_bytes, origin.requests
        latencies = await clients.load(paths + plain, args.rate, args.seconds)
        figures: Figures = {
            "objects": kind,
            "poller": is_polled,
            "median_ms": round(1000 * statistics.median(latencies[kind]), 2),
            "mean_ms": round(1000 * statistics.mean(latencies[kind]), 2),
            "p99_ms": round(1000 * statistics.quantiles(latencies[kind], n=100)[-1], 2),
            "plain_hit_mean_ms": round(1000 * statistics.mean(latencies["max-age=86400"]), 2),
            "fill_bytes": filled_bytes,
            "link_bytes": link.carried_bytes - filled_bytes,
            "origin_requests": origin.requests - filled_requests,
        }
        if is_polled:
            changed = paths[:40]
            waits = (args.period * number / len(changed) for number in range(len(changed)))
            changes = (
                clients.stale_seconds(origin, path, wait_s)
                for path, wait_s in zip(changed, waits, strict=True)
            )
            stale_s, renewed_s = zip(
                *await asyncio.wait_for(asyncio.gather(*changes), 9 * args.period), strict=True
            )
            figures |= {
                "longest_stale_s": round(max(stale_s), 2),
                "new_version_by_s": round(max(renewed_s), 2),
            }
        return figures


def one_run(home: Path, args: argparse.Namespace, kind: str, is_polled: bool) -> Figures:
    own = Path(tempfile.mkdtemp(dir=home))
    (own / "secret").write_text(secrets.token_hex())
    return asyncio.run(across_the_link(own, args, kind, is_polled))


def link(home: Path, args: argparse.Namespace) -> bool:
    # The first kind is validated at every request, the second once a period. The load is light, so all
    # four runs go side by side.
    with ProcessPoolExecutor(4) as pool:
        kinds = ["public", f"max-age={args.period}"]
        runs = [
            [pool.submit(one_run, home, args, kind, polled) for polled in (False, True)] for kind in kinds
        ]
    is_met = True
    for alone, polled in ([run.result() for run in pair] for pair in runs):
        # What the link took to set up and to be told of the objects counts against the poller.
        polled_bytes = float(polled["link_bytes"]) + float(polled["fill_bytes"]) - float(alone["fill_bytes"])
        polled["bytes_saved"] = round(1 - polled_bytes / float(alone["link_bytes"]), 3)
        polled["bytes_saved_once_listed"] = round(
            1 - float(polled["link_bytes"]) / float(alone["link_bytes"]), 3
        )
        print(json.dumps(alone), json.dumps(polled), sep="\n", flush=True)
        is_met &= float(polled["bytes_saved"]) >= 0.9
        is_met &= float(polled["mean_ms"]) <= 1.5 * float(polled["plain_hit_mean_ms"])
        is_met &= float(polled["longest_stale_s"]) <= args.period + args.delay
    return is_met


def ask_for_all(port: int, origin_port: int, numbers: range) -> None:
    """URLs of about 100 bytes, pipelined."""
    with socket.create_connection(("127.0.0.1", port)) as connection:
        for first in range(0, len(numbers), 200):
            urls = [
                f"http://127.0.0.1:{origin_port}/1/pool/main/{number:064x}.deb"
                for number in numbers[first : first + 200]
            ]
            connection.sendall("".join(f"GET {url} HTTP/1.1\r\nHost: bench\r\n\r\n" for url in urls).encode())
            answered, tail = 0, b""
            while answered < len(urls):
                if not (piece := connection.recv(1 << 16)):
                    raise RuntimeError("the cache closed a connection")
                answered += (tail + piece).count(b"HTTP/1.1 ")
                tail = (tail + piece)[-8:]


def await_metric(process: Running, series: str, count: int) -> None:
    deadline = time.monotonic() + 900
    while process.metric(series) < count:
        if time.monotonic() > deadline:
            sys.exit(f"{series} stayed at {process.metric(series)}")
        time.sleep(0.5)


def million(home: Path, args: argparse.Namespace) -> bool:
    (home / "secret").write_text(secrets.token_hex())
    figures: Figures = {"urls": args.urls}
    with running(home, "origin") as origin:
        with (
            running(home, *poller_words(home, 3600)) as poller,
            running(home, *cache_words(home, poller.port("listening")), "--store-size", "4GiB") as cache,
        ):
            # An offer is dropped when the cache is too busy, so it may take a few more.
            asked = 0
            while (
                missing := args.urls - int(poller.metric("poller_watched_objects"))
            ) > 0 and asked < 2 * args.urls:
                ask = functools.partial(ask_for_all, cache.port("listening"), origin.port("listening"))
                with ThreadPoolExecutor(128) as pool:
                    list(pool.map(ask, (range(asked + first, asked + missing, 128) for first in range(128))))
                asked += missing
                time.sleep(2)
            await_metric(poller, "poller_watched_objects", args.urls)
            figures["peak_megabytes"] = poller.peak_megabytes()
        figures["state_megabytes"] = round((home / "state/list").stat().st_size / 1e6, 1)
        # With a short period the whole list is due at once.
        with running(home, *poller_words(home, 1), "--origin-connections", 128) as poller:
            await_metric(poller, 'poller_polls_total{result="unchanged"}', args.urls)
            figures["peak_megabytes_restarted_and_polling"] = poller.peak_megabytes()
    print(json.dumps(figures))
    return max(float(figures["peak_megabytes"]), float(figures["peak_megabytes_restarted_and_polling"])) < 300


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=["link", "million"])
    parser.add_argument("--delay", type=float, default=0.15, help="seconds each way")
    parser.add_argument("--period", type=int, default=3, help="seconds")
    parser.add_argument("--objects", type=int, default=200)
    parser.add_argument("--rate", type=int, default=200, help="requests a second")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--urls", type=int, default=1_000_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="target") as folder:
        if not (link if args.case == "link" else million)(Path(folder), args):
            sys.exit("a target was missed")


if __name__ == "__main__":
    main()
