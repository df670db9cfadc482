#!/usr/bin/env python3
"""Measures 1 KiB RAM hits off the race's main road: more shards, more connections, other paths.

The method is the race's, and so is the output. Needs root and Debian's wrk, nginx, libnginx-mod-stream,
liburing-dev and openssl. Run it from the project's root, after `cargo build --release`.
"""

import argparse
import contextlib
import json
import re
import resource
import socket
import statistics
import subprocess
import tempfile
import threading
import time
import urllib.request
from dataclasses import asdict, dataclass, field
from pathlib import Path

import contenders
import race
import sessions
from contenders import CONTENDERS, Plan

BODY_BYTES = 1024
TUNNEL_BYTES = 1 << 30
STREAM_MODULE = "/usr/lib/nginx/modules/ngx_stream_module.so"


@dataclass(frozen=True)
class Case:
    servers: tuple[str, ...] = ("nginx", "millpond")
    shards: int = 1
    objects: int = 5000
    connections: int = 64
    # Rounds are this many times as long, where opening the connections would be much of a short one.
    stretch: int = 1
    tls: bool = False
    logged: bool = False
    reconnects: bool = False
    flags: dict[str, str] = field(default_factory=dict)


ALONE = ("millpond",)
CASES = {
    "plain": Case(("floor", "nginx", "millpond")),
    "shards-2": Case(ALONE, shards=2),
    "shards-8": Case(ALONE, shards=8),
    "one-object": Case(ALONE, objects=1),
    "one-object-shards-2": Case(ALONE, objects=1, shards=2),
    "one-object-shards-8": Case(ALONE, objects=1, shards=8),
    "connections-10000": Case(("floor", "millpond"), connections=10_000, stretch=5),
    "reconnect": Case(reconnects=True),
    "tls": Case(tls=True),
    "access-log": Case(logged=True),
    "epoll": Case(ALONE, flags={"--io": "epoll"}),
}


def make_certificate(home: Path) -> Path:
    """One file with a self-signed certificate and its key."""
    pem = home / "site.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    words = [*command.split(), "-addext", "subjectAltName=DNS:localhost", "-keyout", "-", "-out", "-"]
    pem.write_bytes(subprocess.run(words, capture_output=True, check=True).stdout)
    return pem


def millpond(plan: Plan, case: Case) -> list[str]:
    words = contenders.millpond(plan)
    flags = dict(zip(words[2::2], words[3::2], strict=True)) | case.flags
    flags["--cpus"] = ",".join([str(sessions.SERVER_CPU)] * case.shards)
    if case.logged:
        flags["--access-log"] = str(plan.home / "access.log")
    if case.tls:
        listener = f'[[listener]]\naddress = "{flags.pop("--listen")}"\ntls = true\n'
        certificate = f'[[certificate]]\nchain = "{make_certificate(plan.home)}"\n'
        flags["--config"] = contenders.write(plan.home / "millpond.toml", listener + certificate)
    return [*words[:2], *(word for flag in flags.items() for word in flag)]


def nginx(plan: Plan, case: Case) -> list[str]:
    command = contenders.nginx(plan)
    conf = Path(command[-1]).read_text()
    if case.logged:
        conf = conf.replace("access_log off;", f"access_log {plan.home}/access.log combined buffer=64k;")
    if case.tls:
        pem = make_certificate(plan.home)
        secure = f"ssl; ssl_protocols TLSv1.3; ssl_certificate {pem}; ssl_certificate_key {pem};"
        conf = conf.replace("backlog=4096;", f"backlog=4096 {secure}")
    Path(command[-1]).write_text(conf)
    return command


def load(plan: Plan, case: Case, seconds: int) -> str:
    closing = "Connection: close\\r\\n" if case.reconnects else ""
    head = f" HTTP/1.1\\r\\nHost: 127.0.0.1:{plan.port}\\r\\nUser-Agent: race\\r\\n{closing}\\r\\n"
    script = (
        f'request = function() return "GET /{BODY_BYTES}/" .. math.random({case.objects}) .. "{head}" end'
    )
    command = ["taskset", "-c", str(sessions.CLIENT_CPU), "wrk", "-t1", f"-c{case.connections}", "--latency"]
    command += [f"-d{seconds}s", "--timeout", "10s", "-s", contenders.write(plan.home / "load.lua", script)]
    url = f"{'https' if case.tls else 'http'}://127.0.0.1:{plan.port}/"
    report = subprocess.run([*command, url], capture_output=True, text=True, check=True).stdout
    if errors := re.search(r"Non-2xx.*", report):
        raise RuntimeError(errors[0])
    return report


def connections_by_shard(command: list[str]) -> list[int]:
    with urllib.request.urlopen(f"http://{command[command.index('--admin') + 1]}/metrics") as answer:
        counts = re.findall(r"^millpond_connections_accepted_total\S* (\d+)", answer.read().decode(), re.M)
    return [int(count) for count in counts]


@dataclass
class Entrant:
    case_name: str
    server: str
    plan: Plan
    command: list[str]
    session: int
    rounds: list[race.Round] = field(default_factory=list)

    def run_round(self, seconds: int) -> None:
        case = CASES[self.case_name]
        self.rounds.append(
            race.timed(self.plan, self.session, lambda: load(self.plan, case, seconds * case.stretch))
        )

    def result(self) -> dict[str, object]:
        result = {"case": self.case_name, "server": self.server, **asdict(race.typical(self.rounds))}
        if CASES[self.case_name].shards > 1:
            result["connections_by_shard"] = connections_by_shard(self.command)
        return result


def make_plan(root: Path, origin: int) -> Plan:
    home = Path(tempfile.mkdtemp(dir=root))
    home.chmod(0o777)
    return Plan(home, sessions.free_port(), origin, 512, 256, BODY_BYTES)


def measure(names: list[str], root: Path, origin: int, seconds: int, rounds: int) -> list[dict[str, object]]:
    """All take turns, round by round, so that a slow minute of the machine is no case's alone."""
    builders, entrants = {"millpond": millpond, "nginx": nginx}, []
    with contextlib.ExitStack() as stack:
        for case_name, server in [(name, server) for name in names for server in CASES[name].servers]:
            case, plan = CASES[case_name], make_plan(root, origin)
            command = builders[server](plan, case) if server in builders else CONTENDERS[server](plan)
            running = sessions.running(command, plan.port, sessions.SERVER_CPU, plan.home / "out.log")
            entrants.append(Entrant(case_name, server, plan, command, stack.enter_context(running)))
            load(plan, case, seconds)
        for entrant in entrants * rounds:
            entrant.run_round(seconds)
        return [entrant.result() for entrant in entrants]


def tunnel_command(name: str, plan: Plan, far_port: int) -> list[str]:
    """millpond takes a CONNECT; nginx, which has none, relays a stream."""
    if name == "millpond":
        words = contenders.millpond(plan)
        return [word for word in words if word not in ("--origin", f"http://127.0.0.1:{plan.origin}")]
    command = contenders.nginx_command(plan.home, "")
    stream = f"stream {{ server {{ listen 127.0.0.1:{plan.port}; proxy_pass 127.0.0.1:{far_port}; }} }}"
    conf = Path(command[-1])
    conf.write_text(f"load_module {STREAM_MODULE}; {conf.read_text()} {stream}")
    return command


def pour(far_end: socket.socket) -> None:
    """Sends TUNNEL_BYTES to the first client that says a word."""
    while True:
        with far_end.accept()[0] as client:
            if client.recv(1):
                block = bytes(1 << 20)
                for _ in range(TUNNEL_BYTES // len(block)):
                    client.sendall(block)
                return


def measure_tunnel(name: str, plan: Plan, rounds: int) -> dict[str, object]:
    with socket.create_server(("127.0.0.1", 0)) as far_end:
        far_port, costs, speeds = far_end.getsockname()[1], [], []
        command = tunnel_command(name, plan, far_port)
        with sessions.running(command, plan.port, sessions.SERVER_CPU, plan.home / "out.log") as session:
            for _ in range(rounds):
                threading.Thread(target=pour, args=(far_end,), daemon=True).start()
                cpu_s, start, received = sessions.cpu_seconds(session), time.monotonic(), 0
                with socket.create_connection(("127.0.0.1", plan.port), timeout=30) as client:
                    if name == "millpond":
                        target = f"127.0.0.1:{far_port}"
                        client.sendall(f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n".encode())
                        client.recv(4096)
                    client.sendall(b".")
                    room = bytearray(1 << 20)
                    while count := client.recv_into(room):
                        received += count
                if received != TUNNEL_BYTES:
                    raise RuntimeError(f"{name} relayed {received} of {TUNNEL_BYTES} bytes")
                costs.append((sessions.cpu_seconds(session) - cpu_s) * 1e6 / (received >> 20))
                speeds.append((received >> 20) / (time.monotonic() - start))
    return {
        "cpu_us_per_mib": round(statistics.median(costs)),
        "mib_per_second": round(statistics.median(speeds)),
    }


def main() -> None:
    known = [*CASES, "tunnel"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=known, help=", ".join(known))
    parser.add_argument("--seconds", type=int, default=2, help="of each round")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    for name in set(args.cases) - set(known):
        parser.error(f"{name} is not one of {', '.join(known)}")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        root, port = Path(folder), sessions.free_port()
        root.chmod(0o755)
        origin = contenders.origin(root / "origin", port)
        with sessions.running(origin, port, sessions.CLIENT_CPU, root / "origin.log"):
            names = [name for name in args.cases if name in CASES]
            for result in measure(names, root, port, args.seconds, args.rounds):
                print(json.dumps(result), flush=True)
            for server in Case().servers if "tunnel" in args.cases else ():
                result = measure_tunnel(server, make_plan(root, port), args.rounds)
                print(json.dumps({"case": "tunnel", "server": server, **result}), flush=True)


if __name__ == "__main__":
    main()
