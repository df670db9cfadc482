#!/usr/bin/env python3
"""Measures what large objects and crowds cost: origin fetches, memory and download speed.

Run it from the project's root, after `cargo build --release`; MILLPOND names another binary. Each case
starts a new server with default limits, prints one line of JSON, and fails the run if it misses its target.
"""

import argparse
import contextlib
import json
import os
import random
import re
import resource
import selectors
import socket
import socketserver
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

MB, MIB = 10**6, 2**20
BLOCK = random.Random(1).randbytes(MB)
BUFFER = memoryview(bytearray(4 * MIB))
GROWTH_LIMIT_MIB = 64

Figures = dict[str, float | bool]


class Origin(socketserver.ThreadingTCPServer):
    """Serves /MEGABYTES/CACHE-CONTROL/ANYTHING, after a delay and at a pace, and counts the requests."""

    daemon_threads = True
    requests = 0
    delay_s = 0.0
    megabytes_per_s = float("inf")

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.port = int(self.server_address[1])

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        with contextlib.suppress(ConnectionError):
            while head := request.recv(65536):
                self.respond(request, head.decode())

    def respond(self, connection: socket.socket, head: str) -> None:
        self.requests += 1
        _, megabytes, cache_control, _ = head.split()[1].split("/")
        time.sleep(self.delay_s)
        fields = f'Cache-Control: {cache_control}\r\nETag: "1"\r\nContent-Length: {int(megabytes) * MB}\r\n'
        connection.sendall(f"HTTP/1.1 200 OK\r\n{fields}\r\n".encode())
        start = time.monotonic()
        for sent in range(int(megabytes)):
            if (early_s := start + sent / self.megabytes_per_s - time.monotonic()) > 0:
                time.sleep(early_s)
            connection.sendall(BLOCK)


@dataclass
class Server:
    pid: int
    port: int

    def resident_mib(self) -> float:
        return int(Path(f"/proc/{self.pid}/statm").read_text().split()[1]) * resource.getpagesize() / MIB


@contextlib.contextmanager
def serving(origin: Origin, folder: str) -> Iterator[Server]:
    with tempfile.TemporaryDirectory(dir=folder) as home:
        command = [os.environ.get("MILLPOND", "target/release/millpond"), "serve", "--access-log", "off"]
        command += ["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--store", f"{home}/store"]
        command += ["--store-size", "2GiB", "--origin", f"http://127.0.0.1:{origin.port}"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as child:
            try:
                said = ""
                while child.stderr and (line := child.stderr.readline()) not in ("", "ready\n"):
                    said += line
                if not (address := re.search(r"listening on \S+:(\d+)", said)):
                    sys.exit(f"millpond did not start: {said}")
                yield Server(child.pid, int(address[1]))
            finally:
                child.kill()


class Download:
    """One GET on its own connection. Unless `checked`, the kernel drops the body without copying it."""

    def __init__(
        self, port: int, megabytes: int, cache_control: str, name: str = "a", checked: bool = False
    ) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.socket.sendall(
            f"GET /{megabytes}/{cache_control}/{name} HTTP/1.1\r\nHost: bench\r\n\r\n".encode()
        )
        self.megabytes, self.remaining_bytes = megabytes, megabytes * MB
        self.started, self.checked, self.checksum = False, checked, 0

    def step(self) -> bool:
        """Reads once, and says whether the body is complete."""
        if not self.started:
            head, blank, _ = self.socket.recv(4096, socket.MSG_PEEK).partition(b"\r\n\r\n")
            if not (head.startswith(b"HTTP/1.1 200") and blank):
                raise RuntimeError(f"not a 200: {head!r}")
            self.started = bool(self.socket.recv(len(head + blank)))
        if self.remaining_bytes:
            count = self.socket.recv_into(BUFFER, 0, 0 if self.checked else socket.MSG_TRUNC)
            if count == 0:
                raise RuntimeError("a body was cut")
            self.remaining_bytes -= count
            if self.checked:
                self.checksum = zlib.crc32(BUFFER[:count], self.checksum)
        return self.remaining_bytes == 0

    def finish(self) -> None:
        while not self.step():
            pass


def crowd(origin: Origin, server: Server) -> Figures:
    """1,000 clients on one cold 100 MB object. Every 50th checks its bytes."""
    before_mib = peak_mib = server.resident_mib()
    downloads = [
        Download(server.port, 100, "max-age=3600", checked=number % 50 == 0) for number in range(1000)
    ]
    with selectors.DefaultSelector() as selector:
        for download in downloads:
            selector.register(download.socket, selectors.EVENT_READ, download)
        while selector.get_map():
            for key, _ in selector.select():
                if key.data.step():
                    selector.unregister(key.fileobj)
            peak_mib = max(peak_mib, server.resident_mib())
    expected = zlib.crc32(BLOCK * 100)
    right = all(download.checksum == expected for download in downloads if download.checked)
    met = right and origin.requests == 1
    return {
        "origin_fetches": origin.requests,
        "right_bytes": right,
        "added_mib": peak_mib - before_mib,
        "met": met,
    }


def slow_reader(_: Origin, server: Server) -> Figures:
    """A 10 GB uncacheable body, to a client that stalls for a quarter of a second after every 500 MB."""
    before_mib = peak_mib = server.resident_mib()
    download = Download(server.port, 10_000, "no-store")
    for until_bytes in reversed(range(0, 10_000 * MB, 500 * MB)):
        time.sleep(0.25)
        peak_mib = max(peak_mib, server.resident_mib())
        while download.remaining_bytes > until_bytes:
            download.step()
    return {"added_mib": peak_mib - before_mib, "met": peak_mib - before_mib < GROWTH_LIMIT_MIB}


def idle(_: Origin, server: Server) -> Figures:
    """10,000 connections that have each made one request and stay open."""
    before_mib, downloads = server.resident_mib(), []
    for _number in range(10_000):
        downloads.append(Download(server.port, 0, "max-age=3600"))
        downloads[-1].finish()
    added_mib = server.resident_mib() - before_mib
    return {"added_mib": added_mib, "met": added_mib < GROWTH_LIMIT_MIB}


def speed(origin: Origin, server: Server, megabytes_per_s: float) -> Figures:
    origin.delay_s, origin.megabytes_per_s = 0.05, megabytes_per_s

    def rate(port: int, name: int) -> float:
        start = time.monotonic()
        Download(port, 100, "max-age=3600", str(name)).finish()
        return 100 / (time.monotonic() - start)

    pairs = [(rate(origin.port, name), rate(server.port, name)) for name in range(5)]
    direct, cold = (statistics.median(rates) for rates in zip(*pairs, strict=True))
    return {
        "direct_mb_per_s": direct,
        "cold_mb_per_s": cold,
        "ratio": cold / direct,
        "met": cold >= 0.9 * direct,
    }


def far_origin(origin: Origin, server: Server) -> Figures:
    """One client's cold 100 MB from an origin that answers after 50 ms and sends 1 Gbit/s. Median of five."""
    return speed(origin, server, 125)


def far_fast_origin(origin: Origin, server: Server) -> Figures:
    """The same from an origin that sends as fast as loopback takes it, where only CPU time sets the pace."""
    return speed(origin, server, float("inf"))


CASES: dict[str, Callable[[Origin, Server], Figures]] = {
    case.__name__.replace("_", "-"): case for case in (crowd, slow_reader, idle, far_origin, far_fast_origin)
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--dir", default="/var/tmp", help="where the store goes (default: %(default)s)")
    args = parser.parse_args()
    for name in set(args.cases) - set(CASES):
        parser.error(f"{name} is not one of {', '.join(CASES)}")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    missed = False
    for name in args.cases:
        with Origin() as origin, serving(origin, args.dir) as server:
            threading.Thread(target=origin.serve_forever, daemon=True).start()
            figures = CASES[name](origin, server)
            origin.shutdown()
        missed |= not figures["met"]
        rounded = {
            key: round(value, 2) if isinstance(value, float) else value for key, value in figures.items()
        }
        print(json.dumps({"case": name, **rounded}), flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
