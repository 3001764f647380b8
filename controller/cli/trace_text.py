"""A trace as text."""

from collections.abc import Iterator
from typing import Any


def trace_lines(trace: dict[str, Any], everything: bool = False) -> Iterator[str]:
    """Unless `everything` is asked for, Hitless's own stages are left out, and so are the further rounds of a loop."""
    yield f"Tracing {trace['packet']}."
    hops = [hop for hop in trace["hops"] if everything or not hop["repeat"] or len(trace["hops"]) <= 12]
    for hop in hops:
        came = "from the controller" if hop["from"] == "controller" else f"in at port {hop['port']} from {hop['from']}"
        steps = [step for step in hop["steps"] if everything or not step["own"]]
        outs = [out["text"] for out in hop["out"]] or ["no further"]
        if not steps and len(outs) == 1:
            yield f"{hop['switch']}: {came}, {outs[0]}"
            continue
        yield f"{hop['switch']}: {came}"
        width = max((len(step["source"] or "") for step in steps), default=0)
        lines = [*((step["source"] or "", step["text"]) for step in steps), *(("", text) for text in outs)]
        yield from (f"  {source:{width}}  {text}" if width else f"  {text}" for source, text in lines)
    if hidden := len(trace["hops"]) - len(hops):
        yield f"It comes back to these switches, for {hidden} more hops."
    yield from (f"Note: {note}" for note in trace["notes"])
    yield trace["summary"]
