#!/usr/bin/env python3
"""Writes a generated trace as CSV on standard output, for `millpond simulate -`.

zipf       400,000 requests for 100,000 web objects of steady popularity
scans      the same, but a third of the time is a crawl of objects that are never requested again
shifts     400,000 requests for 30,000 web objects whose popularity is dealt afresh eight times
downloads  a month of games and updates in 1 MiB chunks, each most wanted in the days after its release
"""

import argparse
import itertools
import random
import signal
import sys
from collections.abc import Callable, Iterator

REQUESTS = 400_000
DAY_S = 86_400
MIB = 1 << 20

# Seconds, key, bytes, milliseconds.
Request = tuple[float, int, int, float]


def ranks(chance: random.Random, objects: int, exponent: float) -> list[int]:
    weights = itertools.accumulate(rank**-exponent for rank in range(1, objects + 1))
    return chance.choices(range(objects), cum_weights=list(weights), k=REQUESTS)


def web(chance: random.Random, keys: list[int]) -> Iterator[Request]:
    """Sizes are log-normal around 5 kB. Each object has its own latency, which varies from fetch to fetch."""
    objects: dict[int, tuple[int, float]] = {}
    for number, key in enumerate(keys):
        if key not in objects:
            size = 50 + int(chance.lognormvariate(8.5, 1.6))
            objects[key] = size, chance.lognormvariate(4.5, 1.2) + size / 1000
        size, latency_ms = objects[key]
        yield number / 4, key, size, latency_ms * chance.lognormvariate(0, 0.5)


def zipf(chance: random.Random) -> Iterator[Request]:
    return web(chance, ranks(chance, 100_000, 0.8))


def scans(chance: random.Random) -> Iterator[Request]:
    keys = enumerate(ranks(chance, 100_000, 0.8))
    return web(chance, [100_000 + number if number // 20_000 % 3 == 2 else key for number, key in keys])


def shifts(chance: random.Random) -> Iterator[Request]:
    deals = [chance.sample(range(30_000), 30_000) for _ in range(8)]
    keys = enumerate(ranks(chance, 30_000, 0.9))
    return web(chance, [deals[number * 8 // REQUESTS][rank] for number, rank in keys])


def downloads(chance: random.Random) -> Iterator[Request]:
    requests: list[Request] = []
    for title in range(300):
        chunks = 1 + int(chance.lognormvariate(5, 1.2))
        released_s = chance.uniform(0, 30 * DAY_S)
        for _ in range(min(int(chance.paretovariate(0.9)), 200)):
            start_s = released_s + chance.expovariate(1 / (2 * DAY_S))
            chunk_s = chance.lognormvariate(-1.5, 0.7)
            requests += [(start_s + n * chunk_s, title << 20 | n, MIB, chunk_s * 1000) for n in range(chunks)]
    return (request for request in sorted(requests) if request[0] < 30 * DAY_S)


WORKLOADS: dict[str, Callable[[random.Random], Iterator[Request]]] = {
    workload.__name__: workload for workload in (zipf, scans, shifts, downloads)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workload", choices=WORKLOADS)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    print("time,key,size,latency_ms")
    requests = WORKLOADS[args.workload](random.Random(args.seed))
    sys.stdout.writelines(f"{time:.3f},{key},{size},{latency:.3f}\n" for time, key, size, latency in requests)


if __name__ == "__main__":
    main()
