"""Runs a server pinned to one core, and reads the CPU time of all its processes."""

import contextlib
import os
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

SERVER_CPU, CLIENT_CPU = 0, 1
# Places in /proc/PID/stat, counted from the field after the name.
SESSION, USER_TICKS, SYSTEM_TICKS = 3, 11, 12
# A place in /proc/stat.
STOLEN_TICKS = 8


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(command: list[str], port: int, cpu: int, log: Path) -> Iterator[int]:
    """Runs a server in a session of its own, and yields that session's id once it listens."""
    # No signal to this script reaches the server, so a TERM has to unwind as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with log.open("ab") as out:
        child = subprocess.Popen(
            ["taskset", "-c", str(cpu), *command], stdout=out, stderr=out, start_new_session=True
        )
    try:
        deadline = time.monotonic() + 30
        while not is_listening(port):
            if child.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start: {log.read_text()[-300:]}")
            time.sleep(0.05)
        # Traffic Server sets its own affinity, so put every thread back on the one core.
        for pid in members(child.pid):
            subprocess.run(["taskset", "-apc", str(cpu), str(pid)], capture_output=True, check=False)
        yield child.pid
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()


def members(session: int) -> dict[int, list[str]]:
    """The fields of /proc/PID/stat for each process of the session."""
    found = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            fields = stat.read_text().rsplit(")", 1)[1].split()
            if int(fields[SESSION]) == session:
                found[int(stat.parent.name)] = fields
    return found


def cpu_seconds(session: int) -> float:
    ticks = sum(int(fields[USER_TICKS]) + int(fields[SYSTEM_TICKS]) for fields in members(session).values())
    return ticks / os.sysconf("SC_CLK_TCK")


def stolen_seconds() -> float:
    """How long the cores of this virtual machine have waited for its host."""
    return int(Path("/proc/stat").read_text().split()[STOLEN_TICKS]) / os.sysconf("SC_CLK_TCK")


def forget_pages(home: Path) -> None:
    """Drops a server's files from the page cache, so that the next read of each reads the disk."""
    os.sync()
    for path in home.rglob("*"):
        if path.is_file():
            with contextlib.suppress(OSError), path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
