"""Runs the simulation: `python -m tests.sim --seeds 0:100`, or `--seeds 7 --log` to replay one."""

import argparse
import contextlib
import logging
import os
import sys
import time
import traceback

from tests.sim import faults, worlds
from tests.sim.loop import now
from tests.sim.scenario import Violation, run_seed


def seeds(text):
    first, _, end = text.partition(":")
    if not (chosen := range(int(first), int(end or int(first) + 1))):
        raise ValueError(text)
    return chosen


class Printer(logging.Handler):
    def emit(self, record):
        with contextlib.suppress(RuntimeError):  # after the loop has closed
            print(f"{now():.4f} {record.name}: {self.format(record)}")


def main(arguments):
    parser = argparse.ArgumentParser("python -m tests.sim", description="Runs the controller in drawn scenarios.")
    parser.add_argument("--seeds", type=seeds, default="0:100", metavar="A[:B]", help="one, or from A up to B")
    parser.add_argument("--log", action="store_true", help="print faults, writes and the controller's log")
    parser.add_argument("--traces", action="store_true", help="print a digest of all that happened in each seed")
    parser.add_argument("--controllers", type=int, choices=(1, 2, 3), help="draw only so many")
    parser.add_argument("--world", choices=worlds.KINDS, help="draw only this kind of network")
    parser.add_argument("--fault", action="append", choices=faults.WEIGHTS, help="give every command this fault")
    parser.add_argument("--control-delay", type=int, metavar="MS", help="each way, to one switch or to all")
    args = parser.parse_args(arguments)
    narrowing = [f"--{name} {value}" for name in ("controllers", "world") if (value := getattr(args, name))]
    narrowing += [] if args.control_delay is None else [f"--control-delay {args.control_delay}"]
    narrowing += [f"--fault '{kind}'" for kind in args.fault or ()]
    if args.log:
        logging.getLogger().addHandler(Printer())
        for name in ("controller", "simulation"):
            logging.getLogger(name).setLevel(logging.DEBUG)

    failed, started = 0, time.process_time()
    for seed in args.seeds:
        try:
            trace = run_seed(seed, args.world, args.controllers, args.fault, args.control_delay)
            if args.traces:
                print(f"seed {seed}: {trace}")
        except Exception as error:
            failed += 1
            print(f"seed {seed}: {error if isinstance(error, Violation) else traceback.format_exc()}")
            print(f"  replay: python -m tests.sim --seeds {seed}", *narrowing, "--log", flush=True)
    print(f"{len(args.seeds) - failed} passed, {failed} failed, in {time.process_time() - started:.1f} s of CPU")
    return 1 if failed else 0


if __name__ == "__main__":
    if os.environ.get("PYTHONHASHSEED") != "0":  # it decides the order of sets of strings
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})
    logging.getLogger().addHandler(logging.NullHandler())
    sys.exit(main(sys.argv[1:]))
