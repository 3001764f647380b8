"""How long a trace across ten switches takes, with about 1,000 flows installed that all cross the middle ones."""

import argparse
import json
import tempfile
from itertools import pairwise, product
from pathlib import Path

from scapy.layers.inet import IP, UDP

import hitless
from bench.live import Stopwatch
from bench.report import Report, options, run
from topo.errors import HitlessError

SWITCHES = [f"s{number}" for number in range(1, 11)]


def measure(report: Report, args: argparse.Namespace, folder: Path) -> None:
    sides = [[f"h{side * 100 + number}" for number in range(1, args.hosts + 1)] for side in (0, 1)]
    hosts = {
        name: {"switch": switch, "ip": f"10.0.0.{name[1:]}"}
        for switch, names in zip((SWITCHES[0], SWITCHES[-1]), sides, strict=True)
        for name in names
    }
    links = list(pairwise(SWITCHES))
    (folder / "line.json").write_text(json.dumps({"switches": SWITCHES, "links": links, "hosts": hosts}))
    with hitless.Lab(folder / "line.json", backend=args.switch) as lab:
        report.switch, flows = lab.backend, 2 * args.hosts**2
        for src, dst in product(*sides):
            lab.send(src, IP(dst=lab.ip(dst)) / UDP())
        lab.wait_until(lambda: sum(flow["state"] != "installing" for flow in lab.flows()) == flows, timeout=120)
        for number in range(3 if args.quick else 11):
            watch = Stopwatch()
            trace = lab.trace(sides[0][0], sides[1][-1])
            report.add("trace (s)", f"{flows} flows", "later ones" if number else "the first", watch.seconds)
            if [hop["switch"] for hop in trace["hops"]] != SWITCHES or trace["delivered"] != sides[1][-1:]:
                raise HitlessError(f"the trace went wrong:\n{trace}")


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--switch", default="auto", help="bmv2, embedded or memory")
    parser.add_argument("--hosts", type=int, default=23, choices=range(1, 100), metavar="N", help="at each end")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(report := Report("trace"), args, Path(folder))
    report.finish(args.out)


if __name__ == "__main__":
    run(main)
