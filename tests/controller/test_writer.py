import asyncio
import gc

from controller.p4rt.writer import Writer


class Unanswering:
    def batch(self, updates):
        return updates

    async def write(self, batch):
        await asyncio.Event().wait()


async def test_a_write_that_is_cut_short_after_its_asker_has_gone_logs_nothing(caplog):
    writer = Writer("s1", Unanswering(), lambda *_: None, str)
    others = asyncio.all_tasks()
    write = writer.write({("routes", (1, 2, 0)): ("forward", (1, 0))})
    await asyncio.sleep(0)
    (pump,) = asyncio.all_tasks() - others
    pump.cancel()  # as closing the channel does
    await asyncio.wait([pump])
    assert write.done()
    del write, pump
    gc.collect()
    assert not caplog.records
