import asyncio
import json
import math

import pytest

from controller.network.usage import Usage
from controller.store.base import encode
from controller.store.queued import QueuedStore
from controller.store.sqlite import SqliteStore
from controller.tasks import Tasks


class Slow(QueuedStore):
    def __init__(self):
        super().__init__()
        self.commits, self.may_end = [], asyncio.Semaphore(0)

    async def _commit(self, records):
        await self.may_end.acquire()
        self.commits.append([key for _, key in records])


async def test_a_flush_waits_for_its_own_records_and_for_no_later_ones():
    store, flushes = Slow(), []
    for key in "abc":
        store.put(("kind", key), {})
        flushes.append(asyncio.create_task(store.flush()))
        await asyncio.sleep(0)
    store.may_end.release()
    await flushes[0]
    await asyncio.sleep(0)
    assert not any(flush.done() for flush in flushes[1:])
    store.put(("kind", "d"), {})
    store.may_end.release()
    await asyncio.wait_for(asyncio.gather(*flushes), 5)
    assert store.commits == [["a"], ["b", "c"]]


async def test_many_records_come_back_from_a_file_whole_and_in_order(tmp_path):
    records, found = [(("kind", str(-number)), {"number": number}) for number in range(1000)], []
    for to_put in records, []:
        store, tasks = SqliteStore(tmp_path / "state.db"), Tasks()
        await store.open(tasks, lambda *record: found.append(record))
        for name, record in to_put:
            store.put(name, record)
        await tasks.close()
        await store.close()
    assert found == records


@pytest.mark.parametrize(
    "value", [2**100, math.inf, 0.1 + 0.2, 1.0, "é\n\0", "\ud800", {1: None}, Usage(1, 2), (("a", 0), None)], ids=ascii
)
def test_a_record_is_stored_as_the_standard_library_would(value):
    text = encode({"value": value})
    assert repr(json.loads(text.encode())) == repr(json.loads(json.dumps({"value": value}))) and "\n" not in text
