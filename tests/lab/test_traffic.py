import asyncio
import time

import pytest

from topo.errors import InputError
from topo.lab import Stream, Tally
from topo.lab.cables import Lane, Shape
from topo.lab.pacer import BURST, Pacer
from topo.lab.traffic import Ledger


def test_each_harm_is_told_apart():
    ledger = Ledger((32, 1472), seed=1)
    sent = [ledger.next_payload() for _ in range(8)]
    for payload in (sent[0], sent[2], sent[1], sent[2], sent[3][:-1] + bytes([sent[3][-1] ^ 1]), sent[5][:-1]):
        ledger.arrived(payload)
    tally = ledger.tally(final=True)
    assert (tally.sent, tally.received, tally.lost) == (8, 5, 3)
    assert (tally.reordered, tally.doubled, tally.changed, tally.harmed) == (1, 1, 2, 7)
    assert ledger.tally(final=False).lost == 1  # the last two may be on their way


def test_sizes_cover_their_range_and_follow_the_seed():
    def payloads(seed):
        ledger = Ledger((32, 47), seed)
        return [ledger.next_payload() for _ in range(500)]

    assert {len(payload) for payload in payloads(1)} == set(range(32, 48))
    assert payloads(1) == payloads(1) != payloads(2)


def test_tallies_add_up():
    assert sum([Tally(5, 4, 1, longest_gap=0.2), Tally(2, 2, reordered=1, longest_gap=0.1)]) == Tally(
        7, 6, 1, 1, longest_gap=0.2
    )


@pytest.mark.parametrize(("rate", "sizes"), [(0, (32, 64)), (float("nan"), (32, 64)), (1, (64, 32)), (1, (32, 16000))])
def test_impossible_streams_are_refused(rate, sizes):
    with pytest.raises(InputError):
        Stream("h1", "h2", rate, sizes)


def test_a_stall_is_not_made_up_in_a_burst():
    async def run():
        calls = []
        pacer = Pacer([(1000, lambda: calls.append(None))])
        time.sleep(0.1)
        await asyncio.sleep(0)
        pacer.stop()
        return len(calls)

    assert BURST <= asyncio.run(run()) <= BURST + 2


def test_a_lane_spaces_frames_by_bandwidth_and_drops_when_full():
    lane = Lane(Shape(mbps=8, delay_ms=5))
    admitted = [lane.admit(bytes(1000), now=0) for _ in range(250 + 2)]
    assert admitted == [True] * (250 + 1) + [False]  # the first does not wait
    assert [due for due, _ in lane.flight][:2] == pytest.approx([0.005, 0.006])
    assert lane.admit(bytes(1000), now=0.0015)


def test_a_lane_loses_its_share_and_keeps_order_under_jitter():
    lane = Lane(Shape(delay_ms=5, jitter_ms=2, loss=10), seed="test")
    sent = [number / 1000 for number in range(5000) if lane.admit(bytes(60), now=number / 1000)]
    arrivals = [due for due, _ in lane.flight]
    delays = [due - start for due, start in zip(arrivals, sent, strict=True)]
    assert 4400 < len(sent) < 4600 and arrivals == sorted(arrivals)
    assert 0.003 <= min(delays) < 0.0035 and 0.0065 < max(delays) <= 0.007


@pytest.mark.parametrize(("shape", "room"), [(Shape(mbps=8, queue=5), 1 + 5), (Shape(delay_ms=9, queue=5), 5)])
def test_a_lane_has_the_queue_that_it_is_given(shape, room):
    lane = Lane(shape)
    assert sum(lane.admit(bytes(1000), now=0) for _ in range(20)) == room
