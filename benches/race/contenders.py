"""The command that starts the origin and each contender on loopback, tuned for one core."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from sessions import SERVER_CPU, free_port

SIZES = (1024, 16384, 65536, 1048576)


@dataclass
class Plan:
    """What every contender is given. `ram_mib` is for cached bodies."""

    home: Path
    port: int
    origin: int
    ram_mib: int
    disk_mib: int
    body_bytes: int


def write(path: Path, text: str) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return str(path)


def nginx_command(home: Path, http: str) -> list[str]:
    temp = "".join(
        f"{kind}_temp_path {home}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    conf = f"""daemon off; user root; worker_processes 1; worker_rlimit_nofile 19000;
    pid {home}/pid; error_log {home}/error.log; events {{ worker_connections 8192; }}
    http {{ access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
    open_file_cache max=12000 inactive=600s; open_file_cache_valid 600s; {temp} {http} }}"""
    return ["nginx", "-e", f"{home}/error.log", "-c", write(home / "nginx.conf", conf)]


def origin(home: Path, port: int) -> list[str]:
    """Serves /SIZE/ANYTHING as SIZE cacheable bytes, and its request count at /status."""
    home.mkdir(parents=True, exist_ok=True)
    for size in SIZES:
        (home / str(size)).write_bytes(os.urandom(size))
        os.utime(home / str(size), (1.6e9, 1.6e9))
    return nginx_command(
        home,
        f"""server {{ listen 127.0.0.1:{port} backlog=4096; root {home};
    default_type application/octet-stream; location = /status {{ stub_status; }}
    location ~ ^/(\\d+)/ {{ add_header Cache-Control max-age=86400; try_files /$1 =404; }} }}""",
    )


def nginx(plan: Plan) -> list[str]:
    # Below about 16 KiB nginx is faster when the first read of the cache file takes the whole object.
    small = "sendfile off; proxy_buffer_size 8k; proxy_buffers 8 8k;" if plan.body_bytes <= 4096 else ""
    return nginx_command(
        plan.home,
        f"""upstream o {{ server 127.0.0.1:{plan.origin};
    keepalive 128; keepalive_requests 100000000; }}
    proxy_cache_path {plan.home}/cache levels=2 keys_zone=c:64m max_size={plan.disk_mib}m
    inactive=1d use_temp_path=off;
    server {{ listen 127.0.0.1:{plan.port} backlog=4096; {small} location / {{ proxy_pass http://o;
    proxy_http_version 1.1; proxy_set_header Connection ""; proxy_cache c; }} }}""",
    )


def varnish(plan: Plan) -> list[str]:
    return [
        "varnishd",
        "-F",
        "-j",
        "none",
        "-T",
        "none",
        "-n",
        f"{plan.home}/run",
        "-a",
        f"127.0.0.1:{plan.port}",
        "-b",
        f"127.0.0.1:{plan.origin}",
        "-s",
        f"malloc,{plan.ram_mib}M",
        "-p",
        "thread_pools=1",
        "-p",
        "vsl_space=1M",
        "-p",
        "vsl_mask=-ReqHeader,-RespHeader,-Timestamp,-VCL_call,-VCL_return",
    ]


def squid(plan: Plan) -> list[str]:
    conf = write(
        plan.home / "squid.conf",
        f"""http_port 127.0.0.1:{plan.port} accel defaultsite=localhost no-vhost
cache_peer 127.0.0.1 parent {plan.origin} 0 no-query no-digest no-netdb-exchange originserver
http_access allow all
never_direct allow all
visible_hostname race
dns_nameservers 127.0.0.1
pinger_enable off
icp_port 0
netdb_filename none
access_log none
cache_log {plan.home}/cache.log
pid_filename {plan.home}/pid
shutdown_lifetime 0 seconds
cache_mem {plan.ram_mib} MB
maximum_object_size 16 MB
maximum_object_size_in_memory 4 MB
cache_dir aufs {plan.home}/cache {plan.disk_mib} 16 64
""",
    )
    subprocess.run(["squid", "-N", "-z", "-f", conf], check=True, capture_output=True)
    return ["squid", "-N", "-f", conf]


def trafficserver(plan: Plan) -> list[str]:
    etc = plan.home / "etc"
    for name in ("run", "log"):
        (plan.home / name).mkdir(exist_ok=True)
        (plan.home / name).chmod(0o777)
    subprocess.run(["cp", "-rLT", "/etc/trafficserver", str(etc)], check=True)
    records = {
        "http.server_ports STRING": f"{plan.port}:ip-in=127.0.0.1",
        "exec_thread.autoconfig INT": 0,
        "exec_thread.limit INT": 1,
        "exec_thread.affinity INT": 0,
        "accept_threads INT": 0,
        "log.logging_enabled INT": 0,
        "log.logfile_dir STRING": plan.home / "log",
        "local_state_dir STRING": plan.home / "run",
        "cache.ram_cache.size INT": plan.ram_mib << 20,
        "http.wait_for_cache INT": 1,
        "dns.nameservers STRING": "127.0.0.1",
        "dns.resolv_conf STRING": "NULL",
        "admin.user_id STRING": "trafficserver",
        "crash_log_helper STRING": "NULL",
        "cache.min_average_object_size INT": min(plan.body_bytes, 8000),
    }
    write(
        etc / "records.config",
        "".join(f"CONFIG proxy.config.{key} {value}\n" for key, value in records.items()),
    )
    write(etc / "storage.config", f"{plan.home} {plan.disk_mib}M\n")
    write(etc / "remap.config", f"map / http://127.0.0.1:{plan.origin}/\n")
    return ["env", f"PROXY_CONFIG_CONFIG_DIR={etc}", "traffic_server"]


def floor(plan: Plan) -> list[str]:
    source = Path(__file__).with_name("floor.c")
    subprocess.run(["gcc", "-O2", str(source), "-o", f"{plan.home}/floor", "-luring"], check=True)
    return [f"{plan.home}/floor", str(plan.port), str(plan.body_bytes)]


def millpond(plan: Plan) -> list[str]:
    return [
        os.environ.get("MILLPOND", "target/release/millpond"),
        "serve",
        "--listen",
        f"127.0.0.1:{plan.port}",
        "--admin",
        f"127.0.0.1:{free_port()}",
        "--origin",
        f"http://127.0.0.1:{plan.origin}",
        "--store",
        f"{plan.home}/store",
        "--store-size",
        f"{plan.disk_mib}MiB",
        "--ram",
        f"{plan.ram_mib}MiB",
        "--cpus",
        str(SERVER_CPU),
        "--access-log",
        "off",
    ]


CONTENDERS = {start.__name__: start for start in (floor, nginx, varnish, squid, trafficserver, millpond)}
