"""Prints plans, verdicts and comparisons."""

from collections import Counter, defaultdict

from controller.cli.output import print_json, print_table, say
from controller.plan.compare import Comparison, Entry
from controller.plan.files import FORMAT, plan_to_json, write_to_json
from controller.plan.model import Plan, Step
from controller.plan.verdict import Verdict

MOST_WRITES_LISTED = 200
MOST_FAILURES_LISTED = 3  # of each kind


def print_plan(plan: Plan, verdict: Verdict, as_json: bool) -> None:
    if as_json:
        print_json(plan_to_json(plan) | _findings(verdict) | {"summary": _summary(plan, verdict)})
        return
    print(f"{plan.scheduler}: {_headline(plan, verdict)}")
    rounds = {step: number for number, step in enumerate(verdict.moving_steps, 1)}
    for number, step in enumerate(plan.steps, 1):
        by_flow = _by_flow(step)
        title = f"step {number}" + (f" (round {rounds[number]})" if number in rounds else "")
        if verdict.writes > MOST_WRITES_LISTED:
            print(f"{title}: {_count(len(step), 'write')} for {_count(len(by_flow), 'flow')}")
        else:
            print(title, *(f"  {flow}: {', '.join(writes)}" for flow, writes in by_flow.items()), sep="\n")
    _print_findings(verdict)


def print_verdict(plan: Plan, verdict: Verdict, as_json: bool) -> None:
    if as_json:
        found = {"format": FORMAT, "rounds": verdict.rounds, "guarantees": verdict.guarantees}
        print_json(found | _findings(verdict) | {"summary": _summary(plan, verdict)})
        return
    print(f"{'safe' if verdict.safe else 'unsafe'}: {_headline(plan, verdict)}")
    _print_findings(verdict)


def print_comparison(entries: Comparison, as_json: bool) -> None:
    if as_json:
        rows = [{"scheduler": name, **_entry_to_json(entry)} for name, entry in entries.items()]
        print_json({"format": FORMAT, "schedulers": rows})
        return
    header = [
        "scheduler",
        "rounds",
        "steps",
        "writes",
        "extra rules",
        "throttled Mbps",
        "planning ms",
        "safe",
        "guarantees",
    ]
    print_table(header, ([name, *_cells(entry)] for name, entry in entries.items()))
    for entry in entries.values():
        if isinstance(entry, str):
            say(entry)


def _cells(entry: Entry | str) -> list[object]:
    if isinstance(entry, str):
        return [None] * 8
    verdict = entry.verdict
    counts = _summary(entry.plan, verdict).values()
    return [
        verdict.rounds,
        *counts,
        entry.seconds * 1000,
        "yes" if verdict.safe else f"no: {verdict.failures[0].kind}",
        ", ".join(verdict.guarantees),
    ]


def _entry_to_json(entry: Entry | str) -> dict[str, object]:
    if isinstance(entry, str):
        return {"refused": entry}
    verdict = entry.verdict
    found = {"seconds": round(entry.seconds, 6), "safe": verdict.safe, "guarantees": verdict.guarantees}
    return {"rounds": verdict.rounds, **_summary(entry.plan, verdict), **found}


def _summary(plan: Plan, verdict: Verdict) -> dict[str, float]:
    return {
        "steps": len(plan.steps),
        "writes": verdict.writes,
        "extra_rules": verdict.extra_rules,
        "throttled_mbps": verdict.throttled_mbps,
    }


def _findings(verdict: Verdict) -> dict[str, object]:
    failures = [
        {
            "kind": failure.kind,
            "step": failure.step,
            "flow": failure.flow,
            "writes": [write_to_json(write) for write in failure.writes],
            "message": failure.message,
        }
        for failure in verdict.failures
    ]
    return {"safe": verdict.safe, "failures": failures}


def _headline(plan: Plan, verdict: Verdict) -> str:
    throttled = f"{verdict.throttled_mbps:g} Mbps" if verdict.throttled_mbps else "nothing"
    return (
        f"{_count(verdict.rounds, 'round')} in {_count(len(plan.steps), 'step')}, {_count(verdict.writes, 'write')}, "
        f"{_count(verdict.extra_rules, 'extra rule')}, {throttled} throttled"
    )


def _print_findings(verdict: Verdict) -> None:
    print(f"guarantees: {', '.join(verdict.guarantees) or 'none'}")
    for kind, total in Counter(failure.kind for failure in verdict.failures).items():
        for failure in [failure for failure in verdict.failures if failure.kind == kind][:MOST_FAILURES_LISTED]:
            print(f"{kind}: {failure}")
        if total > MOST_FAILURES_LISTED:
            print(f"{kind}: {total - MOST_FAILURES_LISTED} more, which --json lists")


def _by_flow(step: Step) -> dict[str, list[str]]:
    writes = defaultdict(list)
    for write in step:
        writes[write.flow].append(str(write))
    return writes


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
