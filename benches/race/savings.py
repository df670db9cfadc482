#!/usr/bin/env python3
"""Replays a trace through millpond and its peers, each with the same disk, and prints what each saved.

Run it as root from the project's root, after `cargo build --release`; MILLPOND names another binary. nginx
and Squid enforce their limit after the fact, so the most disk that each had in use is shown too.
"""

import argparse
import contextlib
import json
import os
import subprocess
import tempfile
from pathlib import Path

import sessions
from contenders import CONTENDERS, Plan

TYPICAL_BODY_BYTES = 8000
MIB = 1 << 20


def disk_bytes(home: Path) -> int:
    total = 0
    for folder, _, names in os.walk(home):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.stat(f"{folder}/{name}").st_blocks * 512
    return total


def measure(name: str, args: argparse.Namespace) -> dict[str, object]:
    with tempfile.TemporaryDirectory(dir=args.dir) as folder:
        home = Path(folder)
        home.chmod(0o777)
        port, origin = sessions.free_port(), sessions.free_port()
        plan = Plan(home, port, origin, args.ram_mib, args.disk_mib, TYPICAL_BODY_BYTES)
        replay = [os.environ.get("MILLPOND", "target/release/millpond"), "replay", args.trace, "--reverse"]
        replay += ["--proxy", f"127.0.0.1:{port}", "--origin", f"127.0.0.1:{origin}", "--format", "json"]
        with (
            sessions.running(CONTENDERS[name](plan), port, sessions.SERVER_CPU, home / "out.log"),
            subprocess.Popen(replay, stdout=subprocess.PIPE) as client,
        ):
            peak_bytes = 0
            while client.poll() is None:
                peak_bytes = max(peak_bytes, disk_bytes(home))
                with contextlib.suppress(subprocess.TimeoutExpired):
                    client.wait(timeout=3)
            report = json.loads(client.communicate()[0] or '{"error": "the replay failed"}')
        return {"server": name, "peak_disk_mib": peak_bytes // MIB, **report}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace")
    parser.add_argument("--disk-mib", type=int, default=203)
    parser.add_argument("--ram-mib", type=int, default=4)
    parser.add_argument("--only", default="millpond,nginx,squid,trafficserver")
    parser.add_argument("--dir", default="/var/tmp", help="a folder on the disk to use")
    args = parser.parse_args()
    for name in args.only.split(","):
        print(json.dumps(measure(name, args)), flush=True)


if __name__ == "__main__":
    main()
