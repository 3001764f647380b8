"""What Linux hosts say to each other on one Ethernet. Each conversation returns what the hosts received.

`hosts` is shuffled, and `rng` seeded, alike for both networks. `n` is the round, and keeps addresses apart.
"""

import asyncio
import hashlib
import ipaddress
import json
import socket
import tempfile
from pathlib import Path
from socket import AF_INET, AF_INET6, IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import ICMPv6ND_RA, ICMPv6NDOptPrefixInfo, ICMPv6NDOptSrcLLAddr, IPv6
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q, Ether

from tests.live.machines import TIMEOUT, family
from tests.live.support import until

PORT = 7000
BROADCAST = "ff:ff:ff:ff:ff:ff"
STRAGGLER_SECONDS = 0.15  # in which a double, or a frame for someone else, would still come
PACE_SECONDS = 0.003
IP_RECVTTL, IP_ADD_SOURCE_MEMBERSHIP = 12, 39


async def gathered(inboxes, count, wanted=lambda item: True):
    """What each host has when `count` things have come in all. First packets may be overtaken, so it is sorted."""

    def counts():
        return {host.name: sum(map(wanted, inbox)) for host, inbox in inboxes.items()}

    await until(counts, lambda got: sum(got.values()) >= count, TIMEOUT)
    await asyncio.sleep(STRAGGLER_SECONDS)
    return {host.name: sorted(filter(wanted, inbox)) for host, inbox in inboxes.items()}


def udp_inboxes(hosts, port=PORT):
    """Each host's datagrams of either family, with their TTL and class of service."""
    inboxes = {}
    for host in hosts:
        sock = host.socket(AF_INET6)
        for option in IP_RECVTTL, socket.IP_RECVTOS:
            sock.setsockopt(IPPROTO_IP, option, 1)
        for option in socket.IPV6_RECVHOPLIMIT, socket.IPV6_RECVTCLASS:
            sock.setsockopt(IPPROTO_IPV6, option, 1)
        sock.bind(("::", port))
        inboxes[host] = host.listen(sock)
    return inboxes


async def send(sock, address, rng, count=4, most=1400, port=PORT):
    for _ in range(count):
        sock.sendto(rng.randbytes(rng.randint(1, most)), (address, port))
        await asyncio.sleep(PACE_SECONDS)


async def addresses(host):
    """Its IPv6 addresses, once it has looked for duplicates, each with whether it found one."""
    async with asyncio.timeout(TIMEOUT):
        while True:
            found = json.loads(
                await asyncio.to_thread(host.start("ip", "-j", "-6", "address", "show", "eth0").stdout.read)
            )
            found = found[0]["addr_info"]
            if not any(entry.get("tentative") and not entry.get("dadfailed") for entry in found):
                return {entry["local"]: entry.get("dadfailed", False) for entry in found}
            await asyncio.sleep(0.1)


def own_address(host, prefix):
    """The address that a host makes from its MAC."""
    mac = host.mac_bytes
    suffix = bytes([mac[0] ^ 2]) + mac[1:3] + b"\xff\xfe" + mac[3:]
    return str(ipaddress.IPv6Address(prefix) + int.from_bytes(suffix))


async def arp(hosts, rng, n):
    """A request, a probe for an address that is taken, and one for an address that is free."""
    asker, target, taken = hosts[:3]
    if n % 2 == 0:  # between hosts that have talked, a reply takes another way
        await asker.ping(target.ip)
    await asker.configure("neigh flush dev eth0")  # or its kernel may check a neighbour meanwhile
    put, frames = asker.tap()
    for sender, address in (asker.ip, target.ip), ("0.0.0.0", taken.ip), ("0.0.0.0", f"10.0.0.{200 + n}"):
        put(bytes(Ether(src=asker.mac, dst=BROADCAST) / ARP(hwsrc=asker.mac, psrc=sender, pdst=address)))
    replies = await gathered({asker: frames}, 2, lambda frame: ARP in Ether(frame) and Ether(frame).op == 2)
    return [frame[:42] for frame in replies[asker.name]]  # without Ethernet's padding


async def ping(hosts, rng, n):
    a, b, c = hosts[:3]
    targets = [b.ip, c.ip, b.ipv6, own_address(c, "fe80::")]
    heard = [await a.ping(target, rng.randbytes(size)) for target in targets for size in (56, rng.randint(1500, 4000))]
    return heard, await a.ping("ff02::1", answers=len(hosts))


async def udp(hosts, rng, n):
    inboxes, (a, b, c) = udp_inboxes(hosts), hosts[:3]
    four, six = a.socket(AF_INET), c.socket(AF_INET6)
    four.setsockopt(IPPROTO_IP, socket.IP_TOS, 4 * rng.randrange(64))
    four.setsockopt(IPPROTO_IP, socket.IP_TTL, 1)
    four.setsockopt(SOL_SOCKET, socket.SO_BROADCAST, 1)
    six.setsockopt(IPPROTO_IPV6, socket.IPV6_TCLASS, 4 * rng.randrange(64))
    for sock, address in (four, b.ip), (six, b.ipv6), (four, "255.255.255.255"), (six, "ff02::1"):
        await send(sock, address, rng, most=3000)
    return await gathered(inboxes, 8 + 8 * len(hosts))


async def tcp(hosts, rng, n):
    loop, (a, b), digests = asyncio.get_running_loop(), hosts[:2], []

    async def upload(client, target, data):
        await loop.sock_connect(client, target)
        await loop.sock_sendall(client, data)
        client.shutdown(socket.SHUT_WR)

    for address in b.ip, b.ipv6:
        server, digest = b.socket(family(address), socket.SOCK_STREAM), hashlib.sha256()
        server.listen()
        client, data = a.socket(family(address), socket.SOCK_STREAM), rng.randbytes(rng.randint(50_000, 100_000))
        async with asyncio.timeout(TIMEOUT), asyncio.TaskGroup() as group:
            group.create_task(upload(client, (address, server.getsockname()[1]), data))
            connection, (peer, *_) = await loop.sock_accept(server)
            with connection:
                while chunk := await loop.sock_recv(connection, 65536):
                    digest.update(chunk)
        digests.append((peer, digest.hexdigest()))
    return digests


async def dhcp(hosts, rng, n):
    """dnsmasq serves two of BusyBox's clients. One asks for answers by broadcast, and the other gets unicast."""
    server, *clients = hosts[:3]
    leases = {client: f"10.0.0.{100 + 2 * n + index}" for index, client in enumerate(clients)}
    folder = server.resources.enter_context(tempfile.TemporaryDirectory())
    dnsmasq = server.start(
        *("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping", f"--dhcp-leasefile={folder}/l"),
        "--dhcp-range=10.0.0.0,static",
        *(f"--dhcp-host={client.mac},{address}" for client, address in leases.items()),
    )
    await asyncio.to_thread(dnsmasq.stdout.readline)  # it listens by now
    got = {}
    for client, flags in zip(clients, ([], ["-B"]), strict=True):
        udhcpc = client.start("busybox", "udhcpc", "-i", "eth0", "-fqn", "-t1", "-T5", "-s", "/bin/true", *flags)
        got[client.name] = [line for line in await asyncio.to_thread(list, udhcpc.stdout) if "lease of" in line]
    return got


async def dhcp_with_a_check(hosts, rng, n):
    """BusyBox's server asks by ARP whether an address is free before it offers it."""
    server, client = hosts[:2]
    settings = Path(server.resources.enter_context(tempfile.TemporaryDirectory()), "udhcpd.conf")
    address = f"10.0.0.{120 + n}"
    settings.write_text(f"start {address}\nend {address}\ninterface eth0\nlease_file /dev/null\npidfile /dev/null\n")
    server.start("busybox", "udhcpd", "-f", "-a", "400", str(settings))
    await until(lambda: ":0043 " in Path(f"/proc/{server.pid}/net/udp").read_text(), seconds=TIMEOUT)
    udhcpc = client.start("busybox", "udhcpc", "-i", "eth0", "-fqn", "-t1", "-T5", "-s", "/bin/true")
    return [line for line in await asyncio.to_thread(list, udhcpc.stdout) if "lease of" in line]


async def duplicate_detection(hosts, rng, n):
    a, b = hosts[:2]
    free = f"fd00::d:{n + 1}"
    await a.configure(f"address add {b.ipv6}/64 dev eth0", f"address add {free}/64 dev eth0")
    found = await addresses(a)
    await a.configure(f"address del {b.ipv6}/64 dev eth0", f"address del {free}/64 dev eth0")
    return found[b.ipv6], found[free], await hosts[2].ping(b.ipv6)


async def router_advertisement(hosts, rng, n):
    router, a, b = hosts[:3]
    prefix, (put, _) = f"fd01:{n + 1}::", router.tap()
    advertisement = ICMPv6ND_RA(routerlifetime=0) / ICMPv6NDOptSrcLLAddr(lladdr=router.mac)
    header = Ether(src=router.mac, dst="33:33:00:00:00:01") / IPv6(src=own_address(router, "fe80::"), dst="ff02::1")
    for host in a, b:
        host.sysctl("ipv6/conf/eth0/accept_ra", 2)
    put(bytes(header / advertisement / ICMPv6NDOptPrefixInfo(prefix=prefix)))
    made = {}
    async with asyncio.timeout(TIMEOUT):
        for host in a, b:
            while (address := own_address(host, prefix)) not in (found := await addresses(host)):
                await asyncio.sleep(0.05)
            made[host.name] = address, found[address]
    return made, await a.ping(own_address(b, prefix))


async def raw_frames(hosts, rng, n):
    """Own EtherTypes and VLAN tags, to a host, to every host and to a group. The kernel need not know VLANs."""
    taps, (a, b) = {host: host.tap() for host in hosts}, hosts[:2]
    mark, count, address = rng.randbytes(8), 0, {host: host.ip.replace("10.0.0", "192.168.7") for host in hosts}
    for tags in [], [Dot1Q(vlan=rng.randint(1, 4094), prio=rng.randrange(8))], [Dot1AD(vlan=7), Dot1Q(vlan=8)]:
        for src, dst in (a, b.mac), (b, a.mac), (a, BROADCAST), (b, "03:" + rng.randbytes(5).hex(":")):
            frame = Ether(src=src.mac, dst=dst)
            for tag in tags:
                frame /= tag
            kinds = 0x88B5, rng.randint(0x1000, 0x5FFF)
            sent = [
                bytes(frame)[:-2] + kind.to_bytes(2) + mark + rng.randbytes(rng.randint(40, 1480)) for kind in kinds
            ]
            if not dst.startswith("03"):  # a bridge that snoops drops IP that is sent to a group's MAC but no group
                to = {a.mac: address[a], b.mac: address[b], BROADCAST: "192.168.7.255"}[dst]
                sent.append(bytes(frame / IP(src=address[src], dst=to) / UDP(dport=PORT) / (mark * 8)))
            for data in sent:
                taps[src][0](data)
                count += len(hosts) - 1 if int(dst[:2], 16) & 1 else 1
                await asyncio.sleep(PACE_SECONDS)
    return await gathered({host: frames for host, (_, frames) in taps.items()}, count, lambda frame: mark in frame)


async def routing(hosts, rng, n):
    """Two hosts of different subnets talk through a third, which lowers the TTL."""
    inboxes, (router, a, b) = udp_inboxes(hosts), hosts[:3]
    router.sysctl("ipv4/ip_forward", 1)
    for interface in "all", "eth0":
        router.sysctl(f"ipv4/conf/{interface}/send_redirects", 0)
    for host, near, far in (a, f"172.16.{n}", f"172.17.{n}"), (b, f"172.17.{n}", f"172.16.{n}"):
        await router.configure(f"address add {near}.1/24 dev eth0")
        await host.configure(f"address add {near}.2/24 dev eth0", f"route add {far}.0/24 via {near}.1")
    behind = [f"172.17.{n}.{last}" for last in rng.sample(range(3, 250), 3)]
    await b.configure(*(f"address add {address}/32 dev lo" for address in behind))
    await router.configure(*(f"route add {address} via 172.17.{n}.2" for address in behind))
    replies = await a.ping(f"172.17.{n}.2")
    for address in behind:
        await send(a.socket(AF_INET), address, rng)
    return replies, await gathered(inboxes, 4 * len(behind))


async def late_router(hosts, rng, n):
    """A host uses its gateway before the router has that address, and the router does not announce it."""
    (a, router), gateway, behind = hosts[:2], f"10.0.0.{220 + n}", f"172.18.{n}.1"
    port = PORT + 2  # the first datagrams wait a second in the controller, and so may outlast this conversation
    inboxes, sock, (_, wire) = udp_inboxes([router], port), a.socket(AF_INET), router.tap()
    await router.configure(f"address add {behind}/32 dev lo")
    await a.configure(f"route add {behind} via {gateway}")
    router.sysctl("ipv4/conf/eth0/arp_ignore", 1)  # or it answers for the address behind it, and needs no gateway
    sock.sendto(b"", (behind, port))
    await gathered({router: wire}, 1, lambda frame: frame[38:42] == socket.inet_aton(gateway))
    await router.configure(f"address add {gateway}/32 dev eth0")
    await arrives(sock, (behind, port), inboxes.values())
    await send(sock, behind, rng, port=port)
    return await gathered(inboxes, 4, lambda item: item[1] != b""), await neighbour(a, gateway, router.mac)


async def proxy_arp(hosts, rng, n):
    """A router answers for an address behind it, as Linux does after up to 0.8 s. The first packet must reach it."""
    (a, router), behind, mark = hosts[:2], f"10.0.0.{230 + n}", rng.randbytes(8)
    router.sysctl("ipv4/ip_forward", 1)
    await router.configure(f"link add far{n} up type veth", f"route add {behind} dev far{n}")
    await router.configure(f"neigh add proxy {behind} dev eth0")
    _, wire = router.tap()
    a.socket(AF_INET).sendto(mark, (behind, PORT))
    got = await gathered({router: wire}, 1, lambda frame: mark in frame)
    await router.configure(f"link del far{n}")
    return len(got[router.name]), await neighbour(a, behind, router.mac)


async def neighbour(host, address, mac):
    """Waits until the host's ARP cache has this entry."""
    table = Path(f"/proc/{host.pid}/net/arp")
    entries = await until(
        lambda: {line.split()[0]: line.split()[3] for line in table.read_text().splitlines()},
        lambda entries: entries.get(address) == mac,
        TIMEOUT,
    )
    return entries[address]


async def moving_address(hosts, rng, n):
    """An address passes from host to host with an announcement, as in VRRP: without a MAC of its own, and with one."""
    client, heard = hosts[0], []
    for address, virtual_mac in (f"10.0.0.{150 + n}", None), (f"10.0.0.{175 + n}", f"00:00:5e:00:01:{n + 1:02x}"):
        for master in hosts[1], hosts[2], hosts[1]:
            mac, (put, _) = virtual_mac or master.mac, master.tap()
            device = "vrrp" if virtual_mac else "eth0"
            if virtual_mac:
                master.sysctl("ipv4/conf/eth0/arp_ignore", 1)  # or eth0 answers for the address too
                await master.configure(f"link add vrrp link eth0 address {mac} type macvlan")
                await master.configure("link set vrrp addrgenmode none", "link set vrrp up")
                master.sysctl("ipv4/conf/vrrp/arp_ignore", 1)
            await master.configure(f"address add {address}/32 dev {device}")
            sock = master.socket(AF_INET)
            sock.setsockopt(SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
            sock.bind((address, PORT + 1))
            inbox = master.listen(sock)
            put(bytes(Ether(src=mac, dst=BROADCAST) / ARP(hwsrc=mac, psrc=address, pdst=address)))
            sender = client.socket(AF_INET)
            await arrives(sender, (address, PORT + 1), [inbox])
            for _ in range(4):
                sender.sendto(rng.randbytes(20), (address, PORT + 1))
            heard.append(await gathered({master: inbox}, 4, lambda item: item[1] != b""))
            master.close(sock)
            await master.configure("link del vrrp" if virtual_mac else f"address del {address}/32 dev eth0")
    return heard


async def arrives(sock, target, inboxes):
    """Sends empty datagrams until every inbox has one, since a network takes a moment to follow its hosts."""

    def knock():
        sock.sendto(b"", target)
        return all(inboxes)

    await until(knock, seconds=TIMEOUT)


def join(host, group, source=None):
    sock = host.socket(family(group))
    sock.bind((group, PORT))
    if ":" in group:
        request = socket.inet_pton(AF_INET6, group) + host.index.to_bytes(4, "little")
        sock.setsockopt(IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    else:
        request = b"".join(map(socket.inet_aton, filter(None, (group, host.ip, source))))
        sock.setsockopt(IPPROTO_IP, IP_ADD_SOURCE_MEMBERSHIP if source else socket.IP_ADD_MEMBERSHIP, request)
    return sock


async def multicast(hosts, rng, n):
    """Hosts of old and new versions join, and one leaves. What counts is what is on each host's wire."""
    source, leaver, stayer = hosts[:3]
    for host, (igmp, mld) in zip((leaver, stayer), rng.sample([(2, 1), (0, 0)], 2), strict=True):
        host.sysctl("ipv4/conf/eth0/force_igmp_version", igmp)
        host.sysctl("ipv6/conf/eth0/force_mld_version", mld)

    async def stream(group, rng):
        sock, mark = source.socket(family(group)), rng.randbytes(8)
        joined = {host: join(host, group) for host in (stayer, leaver)}
        inboxes = {host: host.listen(member) for host, member in joined.items()}
        wires, heard = {host: host.tap()[1] for host in hosts}, []
        await arrives(sock, (group, PORT), inboxes.values())
        for members in 2, 1:
            for _ in range(10):
                sock.sendto(mark + rng.randbytes(rng.randint(1, 1400)), (group, PORT))
                await asyncio.sleep(PACE_SECONDS)
            seen = await gathered(wires, 10 * members, lambda frame: mark in frame)  # noqa: B023
            heard.append({name: sorted(f[f.index(mark) :] for f in frames) for name, frames in seen.items()})
            if members == 2:
                leaver.close(joined[leaver])
                await stops(source, sock, (group, PORT), wires[leaver])
                mark = rng.randbytes(8)
        return heard

    groups = f"239.{rng.randrange(256)}.{n}.{rng.randrange(256)}", f"ff15::{n + 1}:{rng.randrange(1, 9999)}"
    return await asyncio.gather(*(stream(group, type(rng)(rng.random())) for group in groups))


async def stops(source, sock, target, wire):
    """Sends until the datagrams no longer come down this wire. A broadcast behind each shows when it is overdue."""
    put, _ = source.tap()
    for attempt in range(int(TIMEOUT / STRAGGLER_SECONDS)):
        mark = f"still {target} {attempt}".encode()
        behind = bytes(Ether(src=source.mac, dst=BROADCAST, type=0x1234) / mark / bytes(46))
        sock.sendto(mark, target)
        put(behind)
        await until(lambda: behind in wire, seconds=TIMEOUT)  # noqa: B023
        await asyncio.sleep(STRAGGLER_SECONDS)
        if not any(frame.endswith(mark) for frame in wire):
            return
    raise AssertionError(f"{target} still reaches a host that has left")


CONVERSATIONS = [
    *(arp, ping, udp, tcp, dhcp, duplicate_detection, router_advertisement),
    *(raw_frames, routing, moving_address, multicast),
]
SLOW_CONVERSATIONS = [dhcp_with_a_check, late_router, proxy_arp]
