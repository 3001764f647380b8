import asyncio
import shutil
import tempfile

import aetcd
import pytest

from topo.errors import HitlessError
from topo.lab.etcd import private_etcd

needs_etcd = pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is not installed")


def client(url):
    return aetcd.Client("127.0.0.1", int(url.rpartition(":")[2]), timeout=20, options={"grpc.enable_http_proxy": 0})


async def ask(url, request):
    """Asks again if need be: a stall starts an election, which fails the requests under way."""
    async with asyncio.timeout(60), client(url) as etcd:
        while True:
            try:
                return await request(etcd)
            except aetcd.ClientError:
                await asyncio.sleep(0.05)


@needs_etcd
def test_members_can_crash_and_return(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "hitless-etcd-stale").mkdir()
    (tmp_path / "hitless-etcd-stale" / "lock").touch()

    async def run():
        async with private_etcd(3, ["--heartbeat-interval=30", "--election-timeout=300"]) as cluster:
            await ask(cluster.urls[0], lambda etcd: etcd.put(b"key", b"value"))
            await cluster.kill(1)
            await cluster.kill(2)
            with pytest.raises(ConnectionRefusedError):
                await asyncio.open_connection("127.0.0.1", int(cluster.urls[2].rpartition(":")[2]))
            with pytest.raises(HitlessError, match="no-such-flag"):
                async with private_etcd(1, ["--no-such-flag"]):  # which must not take the first one's folder for stale
                    pass
            await cluster.restart(2)
            assert (await ask(cluster.urls[2], lambda etcd: etcd.get(b"key"))).value == b"value"

    asyncio.run(run())
    assert list(tmp_path.iterdir()) == []


def test_a_missing_etcd_says_how_to_install_it(monkeypatch):
    monkeypatch.setenv("PATH", "/absent")
    with pytest.raises(HitlessError, match="apt install etcd-server"):
        asyncio.run(private_etcd().__aenter__())
