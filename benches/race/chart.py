#!/usr/bin/env python3
"""Draws the race: reads the output of race.py, and prints an SVG of CPU per request for each workload."""

import json
import sys
from collections import defaultdict
from xml.sax.saxutils import escape

NAMES = {"trafficserver": "Traffic Server", "squid": "Squid", "varnish": "Varnish", "floor": "kernel floor"}
COLOURS = {"millpond": "#1b6ca8", "floor": "#d5d9dd"}
PANEL_WIDTH, PANEL_HEIGHT, COLUMNS = 300, 160, 3
LABEL_WIDTH, LONGEST_BAR, ROW_HEIGHT = 95, 150, 20


def panel(workload: str, costs: dict[str, float]) -> list[str]:
    shapes = [f'<text x="8" y="18" font-weight="bold">{escape(workload)}: µs of CPU a request</text>']
    for row, (server, cost) in enumerate(sorted(costs.items(), key=lambda entry: entry[1])):
        top, length = 28 + row * ROW_HEIGHT, round(LONGEST_BAR * cost / max(costs.values()))
        colour = COLOURS.get(server, "#98a2ab")
        shapes += [
            f'<text x="8" y="{top + 12}">{escape(NAMES.get(server, server))}</text>',
            f'<rect x="{LABEL_WIDTH}" y="{top}" width="{length}" height="15" fill="{colour}"/>',
            f'<text x="{LABEL_WIDTH + length + 4}" y="{top + 12}">{cost:g}</text>',
        ]
    return shapes


def main() -> None:
    costs: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for result in map(json.loads, filter(str.strip, sys.stdin)):
        if "cpu_us" in result:
            costs[result["workload"]][result["server"]] = result["cpu_us"]
    if not costs:
        sys.exit("no results on standard input; pipe race.py into this")
    size = f'width="{COLUMNS * PANEL_WIDTH}" height="{-(-len(costs) // COLUMNS) * PANEL_HEIGHT}"'
    print(f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">')
    print(f'<rect {size} fill="white"/>')
    for number, (workload, servers) in enumerate(costs.items()):
        row, column = divmod(number, COLUMNS)
        print(f'<g transform="translate({column * PANEL_WIDTH} {row * PANEL_HEIGHT})">')
        print(*panel(workload, servers), "</g>", sep="\n")
    print("</svg>")


if __name__ == "__main__":
    main()
