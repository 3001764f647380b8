"""The key `meta` in etcd, which holds the records' format and the members' secret, and the upgrade of older formats."""

import asyncio
import json
import logging
import secrets
from functools import partial

from controller.store.base import FORMAT, Record
from controller.store.etcd_client import OPERATIONS, EtcdClient, Item, with_retries
from topo.errors import InputError

log = logging.getLogger(__name__)

META = "meta"
OBSOLETE = "state/load/"  # format 1 kept the flows' rates here


async def read_meta(client: EtcdClient) -> Record:
    """Creates it for a new network. If its format is older, this waits until the controllers that use it have left.

    They could not read newer records, and would go on serving their switches from a mirror that has stopped.
    """
    waiting_for: list[str] = []
    while True:
        _, members = await with_retries(partial(client.snapshot, "member/"))
        _, found = await with_retries(partial(client.snapshot, META))
        text = next((item.value for item in found if item.key == META), None)
        if text is None:
            fresh = json.dumps({"format": FORMAT, "secret": secrets.token_hex(32)})
            await with_retries(partial(client.transact, {META: 0}, {META: fresh}))
            continue
        meta = _parse(text, client.prefix)
        if meta["format"] == FORMAT or not members:
            return meta
        if (names := [item.key.removeprefix("member/") for item in members]) != waiting_for:
            log.warning("waiting for the controllers of an older Hitless to stop: %s", ", ".join(waiting_for := names))
        await asyncio.sleep(0.5)


def _parse(text: str, prefix: str) -> Record:
    try:
        meta: Record = json.loads(text)
        if meta["format"] > FORMAT:
            raise InputError(f"etcd's {prefix} has format {meta['format']}, from a newer Hitless")
        return meta | {"secret": str(meta["secret"])}
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"etcd's {prefix}{META} is damaged ({error!r})") from None


async def upgrade(client: EtcdClient, meta: Record, items: list[Item]) -> None:
    """Marks the state with today's format, which keeps older controllers out. Their records are read as they are."""
    obsolete = [item.key for item in items if item.key.startswith(OBSOLETE)]
    for start in range(0, len(obsolete), OPERATIONS):
        await with_retries(partial(client.transact, {}, dict.fromkeys(obsolete[start : start + OPERATIONS])))
    await with_retries(partial(client.transact, {}, {META: json.dumps(meta | {"format": FORMAT})}))
