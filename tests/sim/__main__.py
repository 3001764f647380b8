"""Runs the simulation: `python -m tests.sim --seeds 0:100`, or `--seeds 7 --log` to replay one."""

import argparse
import contextlib
import logging
import multiprocessing
import os
import shlex
import sys
import time
import traceback
from dataclasses import fields
from functools import partial

from tests.sim import commands, faults, worlds
from tests.sim.loop import now
from tests.sim.scenario import Violation
from tests.sim.seeds import Narrowing, run_seed


def seeds(text):
    first, _, end = text.partition(":")
    if not (chosen := range(int(first), int(end or int(first) + 1))):
        raise ValueError(text)
    return chosen


class Printer(logging.Handler):
    def emit(self, record):
        with contextlib.suppress(RuntimeError):  # after the loop has closed
            print(f"{now():.4f} {record.name}: {self.format(record)}")


def parse(arguments):
    parser = argparse.ArgumentParser("python -m tests.sim", description="Runs the controller in drawn scenarios.")
    parser.add_argument("--seeds", type=seeds, default="0:100", metavar="A[:B]", help="one, or from A up to B")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="run the seeds in N processes")
    parser.add_argument("--log", action="store_true", help="print faults, writes and the controller's log")
    parser.add_argument("--traces", action="store_true", help="print a digest of all that happened in each seed")
    parser.add_argument("--controllers", type=int, choices=(1, 2, 3), help="draw only so many")
    parser.add_argument("--world", choices=worlds.KINDS, help="draw only this kind of network")
    parser.add_argument("--control-delay", type=int, metavar="MS", help="each way, to one switch or to all")
    repeated = partial(parser.add_argument, action="append", default=[])
    repeated("--fault", choices=faults.WEIGHTS | faults.SHARED_WEIGHTS, help="give every command this fault")
    features = worlds.FEATURES | worlds.WIRING
    repeated("--feature", choices=features, help="give every world this feature")
    repeated("--without", choices=features, help="give no world this feature")
    repeated("--verb", choices=commands.VERBS, help="draw only these commands, where one of them makes sense")
    repeated("--ignore", metavar="WORD", help="go on past the complaints that start with this word")
    args = parser.parse_args(arguments)
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    if faults.SHARED_WEIGHTS.keys() & args.fault and (args.controllers or 1) == 1:
        parser.error("a fault of etcd needs --controllers 2 or 3")
    return args


def replay(seed, narrowing):
    words = ["python", "-m", "tests.sim", "--seeds", str(seed)]
    for name, value in sorted(vars(narrowing).items(), key=lambda item: item[0] != "controllers"):
        for each in value if isinstance(value, list) else [value] * (value is not None):
            words += [f"--{name.replace('_', '-')}", str(each)]
    return shlex.join([*words, "--log"])


def attempt(narrowing, seed):
    """Returns whether the seed passed, its digest or its complaint, and the seconds of CPU that it took."""
    started = time.process_time()
    try:
        passed, said = True, run_seed(seed, narrowing)
    except Exception as error:
        passed, said = False, str(error) if isinstance(error, Violation) else traceback.format_exc()
    return passed, said, time.process_time() - started


def main(arguments):
    args = parse(arguments)
    narrowing = Narrowing(**{field.name: getattr(args, field.name) for field in fields(Narrowing)})
    if args.log:
        logging.getLogger().addHandler(Printer())
        for name in ("controller", "simulation"):
            logging.getLogger(name).setLevel(logging.DEBUG)

    failed, cpu = 0, 0.0
    with multiprocessing.get_context("fork").Pool(args.jobs) if args.jobs > 1 else contextlib.nullcontext() as pool:
        results = (pool.imap if pool else map)(partial(attempt, narrowing), args.seeds)
        for seed, (passed, said, seconds) in zip(args.seeds, results, strict=True):
            failed, cpu = failed + (not passed), cpu + seconds
            if args.traces or not passed:
                print(f"seed {seed}: {said}")
            if not passed:
                print(f"  replay: {replay(seed, narrowing)}", flush=True)
    print(f"{len(args.seeds) - failed} passed, {failed} failed, in {cpu:.1f} s of CPU")
    return 1 if failed else 0


if __name__ == "__main__":
    if os.environ.get("PYTHONHASHSEED") != "0":  # it decides the order of sets of strings
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})
    logging.getLogger().addHandler(logging.NullHandler())
    sys.exit(main(sys.argv[1:]))
