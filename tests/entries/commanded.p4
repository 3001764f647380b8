// Something of each kind that a command can write. A frame's first bytes say what it meets.

#include <core.p4>
#include <v1model.p4>

header order_h { bit<48> mac; bit<32> ip; bit<128> wide; bit<12> small; bit<1> pad; bit<3> priority; bit<8> port; bit<24> seen; }
struct headers_t { order_h order; }
struct metadata_t { bit<2> colour; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start { packet.extract(hdr.order); transition accept; }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<bit<12>>(4) cells;
    register<int<8>>(2) signed_cells;
    register<bit<64>>(2) long_cells;
    counter(4, CounterType.packets_and_bytes) frames;
    meter(3, MeterType.packets) limits;
    direct_meter<bit<2>>(MeterType.bytes) own_limit;
    direct_counter(CounterType.packets_and_bytes) hits;
    action_profile(16) hops;
    action_selector(HashAlgorithm.identity, 16, 8) spread;

    action send(bit<9> port) { std.egress_spec = port; }
    action stamp(bit<48> mac, bit<32> ip) { hdr.order.mac = mac; hdr.order.ip = ip; }
    action pass() {}
    action measure() { own_limit.read(meta.colour); }

    table by_exact { key = { hdr.order.small: exact; } actions = { send; stamp; pass; } counters = hits; size = 6; }
    table by_lpm { key = { hdr.order.ip: lpm; } actions = { send; stamp; pass; } }
    table by_mask { key = { hdr.order.small: ternary; hdr.order.mac: ternary; hdr.order.wide: ternary; } actions = { send; stamp; pass; } }
    table by_range { key = { hdr.order.small: range; hdr.order.port: optional; } actions = { send; stamp; pass; } }
    table metered { key = { hdr.order.ip: lpm; hdr.order.small: ternary; } actions = { measure; } meters = own_limit; }
    table by_member { key = { hdr.order.small: exact; } actions = { send; stamp; pass; } implementation = hops; }
    table by_group { key = { hdr.order.small: ternary; hdr.order.ip: selector; } actions = { send; stamp; pass; } implementation = spread; }
    table listed {
        key = { hdr.order.small: ternary; hdr.order.ip: lpm; }
        actions = { send; pass; }
        entries = { (0x700 &&& 0xf00, 0x0a000000 &&& 0xff000000): send(7); (0x777, _): pass(); }
    }

    apply {
        std.egress_spec = (bit<9>) hdr.order.port;
        std.priority = hdr.order.priority;
        frames.count((bit<32>) hdr.order.port & 3);
        limits.execute_meter(0, meta.colour);
        bit<12> cell;
        cells.read(cell, 0);
        cells.write(0, cell + 1);
        signed_cells.write(0, -2);
        long_cells.write(0, (bit<64>) hdr.order.wide);
        by_exact.apply();
        by_lpm.apply();
        by_mask.apply();
        by_range.apply();
        metered.apply();
        by_member.apply();
        by_group.apply();
        listed.apply();
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        hdr.order.seen = (bit<8>) meta.colour ++ (bit<8>) std.enq_qdepth ++ (bit<8>) std.deq_qdepth;
        hdr.order.ip = std.deq_timedelta;
    }
}

control None(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Emit(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), None(), In(), Out(), None(), Emit()) main;
