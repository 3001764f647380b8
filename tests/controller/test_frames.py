from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, IPOption_NOP
from scapy.layers.l2 import ARP, Ether

from controller.network import frames
from controller.network.frames import ip_text, mac_text

seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)
macs, addresses = st.integers(0, 2**48 - 1), st.integers(0, 2**32 - 1)
starts = st.sampled_from([b"", b"\x08\x00\x45", b"\x08\x00\x4f", b"\x08\x06\x00\x01\x08\x00\x06\x04\x00", b"\x88\xb5"])


@seeded
@given(st.binary(min_size=12, max_size=12), starts, st.integers(0, 5), st.binary(min_size=70, max_size=80))
def test_a_frame_cut_anywhere_reads_the_same_or_not_at_all(head, start, kind, rest):
    frame = head + start + bytes([kind]) + rest
    whole = frames.parse(frame)
    for length in range(len(frame)):
        cut = frames.parse(frame[:length])
        assert cut is None or cut == whole or (isinstance(cut, frames.Probe) and cut.nonce == whole.nonce)


@seeded
@given(macs, macs, addresses, addresses, st.integers(0, 10))
def test_it_reads_what_scapy_writes(to, sender, src, dst, options):
    ethernet = Ether(dst=mac_text(to), src=mac_text(sender))
    packet = ethernet / IP(src=ip_text(src), dst=ip_text(dst), options=[IPOption_NOP()] * 4 * options)
    assert frames.parse(bytes(packet)) == (to, sender, src, dst)
    assert frames.parse(bytes(packet)[:33]) is None
    request = frames.parse(bytes(ethernet / ARP(hwsrc=mac_text(sender), psrc=ip_text(src), pdst=ip_text(dst))))
    assert request == (to, True, sender, src, dst)
    reply = Ether(frames.gateway_reply(request))
    assert (reply.dst, reply[ARP].op, reply[ARP].psrc, reply[ARP].pdst) == (ethernet.src, 2, ip_text(dst), ip_text(src))
