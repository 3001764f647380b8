// Uses everything that the embedded switch claims to run. Results leave in a report header behind Ethernet.
// It never reads an invalid header, whose contents on BMv2 are left over from earlier packets.

#include <core.p4>
#include <v1model.p4>

const bit<9> CPU_PORT = 255;
const bit<8> KEEP = 1;
const bit<8> KEEP_NOTHING = 2;

enum bit<8> Op {
    ARITHMETIC = 1, SIGNED = 2, WIDE = 3, HASH = 4, REGISTER = 5, COUNT = 6, METER = 7, EXACT = 8, LPM = 9,
    TERNARY = 10, RANGE = 11, CONSTANT = 12, MULTICAST = 13, CLONE_IN = 14, CLONE_OUT = 15, RESUBMIT = 16,
    RECIRCULATE = 17, DIGEST = 18, EXIT = 19, TRUNCATE = 20, DROP = 21, HEADERS = 22, RANDOM = 23, GROW = 24,
    SPIN = 25, ASSERT = 26, ODD_LPM = 27
}

error { BadVersion }

@controller_header("packet_in")
header packet_in_h { bit<9> port; bit<3> kind; bit<20> mark; }
@controller_header("packet_out")
header packet_out_h { bit<7> mark; bit<9> port; }

header ethernet_h { bit<48> dst; bit<48> src; bit<16> ether_type; }
header order_h { Op op; bit<7> n; bit<9> port; bit<12> small; int<12> signed_small; bit<32> a; bit<32> b; }
header label_h { bit<20> label; bit<3> class; bit<1> bottom; bit<8> ttl; }
header ipv4_h {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<32> fragment;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header options_h { varbit<160> data; }
header udp_h { bit<32> ports; bit<16> length; bit<16> checksum; }
header ballast_h { bit<2048> data; }
header report_h {
    bit<8> instance_type; bit<16> ingress_port; bit<16> egress_port; bit<16> length; bit<16> rid;
    bit<4> parser_error; bit<1> checksum_error; bit<1> clock_runs; bit<2> colour;
    bit<16> kept; bit<16> lost; bit<64> x; bit<64> y;
}

struct headers_t {
    packet_in_h packet_in;
    packet_out_h packet_out;
    ethernet_h ethernet;
    report_h report;
    order_h order;
    order_h spare;
    label_h[4] labels;
    ipv4_h ipv4;
    options_h options;
    udp_h udp;
    ballast_h[2] ballast;
}

struct metadata_t {
    @field_list(KEEP)
    bit<16> kept;
    bit<16> lost;
    bit<2> colour;
    bit<64> x;
    bit<64> y;
}

struct seen_t { bit<32> a; bit<9> port; }

parser TourParser(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        transition select(std.ingress_port) { CPU_PORT: from_cpu; default: ethernet; }
    }
    state from_cpu {
        packet.extract(hdr.packet_out);
        transition ethernet;
    }
    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type, hdr.ethernet.src[2:0]) {
            (0x0800, _): ipv4;
            (0x8847, _): label;
            (0x1000, _): order;
            (0x2000 &&& 0xff00, 1 .. 5): skip;
            (0x3000, 7): accept;
        }
    }
    state order {
        packet.extract(hdr.order);
        transition accept;
    }
    state label {
        packet.extract(hdr.labels.next);
        meta.x = meta.x + (bit<64>) hdr.labels.last.ttl;
        meta.y = (bit<64>) hdr.labels.lastIndex;
        transition select(hdr.labels.last.bottom) { 0: label; 1: accept; }
    }
    state skip {
        bit<12> ahead = packet.lookahead<bit<12>>();
        meta.x = (bit<64>) ahead;
        packet.advance((bit<32>) ahead[7:0] & 0xfc);
        transition accept;
    }
    state ipv4 {
        packet.extract(hdr.ipv4);
        verify(hdr.ipv4.version == 4 && hdr.ipv4.ihl >= 5, error.BadVersion);
        packet.extract(hdr.options, ((bit<32>) hdr.ipv4.ihl - 5) * 32);
        transition select(hdr.ipv4.protocol) { 17: udp; default: accept; }
    }
    state udp {
        packet.extract(hdr.udp);
        transition accept;
    }
}

#define IPV4_FIELDS { hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.tos, hdr.ipv4.length, hdr.ipv4.fragment, \
    hdr.ipv4.ttl, hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst, hdr.options.data }

control TourVerify(inout headers_t hdr, inout metadata_t meta) {
    apply {
        verify_checksum(hdr.options.isValid(), IPV4_FIELDS, hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

control Compute(in order_h o, inout metadata_t meta) {
    register<bit<2048>>(4) wide;
    register<bit<20>>(8) sums;

    apply {
        if (o.op == Op.ARITHMETIC) {
            meta.x = (o.a + o.b) * (bit<32>) o.small ++ (o.a - o.b ^ ~o.b >> o.n[4:0] | -o.a << o.n[2:0]);
            meta.y = (o.a |+| o.b) ++ (o.a > o.b || o.n == 3 ? o.a |-| o.b : o.b & o.a);
            meta.y[40:33] = (bit<8>) o.n;
        } else if (o.op == Op.SIGNED) {
            int<32> a = (int<32>) o.a;
            int<32> b = (int<32>) o.b;
            meta.x = (bit<32>) (a |+| b) ++ (bit<32>) ((a >> o.n[3:0]) * (int<32>) o.signed_small);
            meta.y = (bit<32>) (a |-| b) ++ (bit<32>) (a < b && o.signed_small <= -5 ? -a : a - b);
        } else if (o.op == Op.WIDE) {
            bit<2048> bits;
            wide.read(bits, (bit<32>) o.n[1:0]);
            bits = bits << 250 ^ (o.a ++ 1984w0 ++ o.b) ^ bits >> o.small[7:0];
            wide.write((bit<32>) o.n[1:0], bits);
            meta.x = bits[2047:1984] ^ bits[1030:967];
            meta.y = bits[290:227];
        } else if (o.op == Op.HASH) {
            hash(meta.x[15:0], HashAlgorithm.crc16, 16w0, { o.a, o.small }, 32w65536);
            hash(meta.x[47:16], HashAlgorithm.crc32, 32w7, { o.n, o.a, 5w9, o.b }, o.b);
            hash(meta.x[63:48], HashAlgorithm.xor16, 16w0, { o.a, o.port, o.signed_small }, 32w65536);
            hash(meta.y[15:0], HashAlgorithm.csum16, 16w0, { o.a, o.n }, 32w65536);
            hash(meta.y[39:16], HashAlgorithm.identity, 24w0, { o.small, o.n }, 32w1 << 24);
            hash(meta.y[51:40], HashAlgorithm.crc16_custom, 12w0, { o.a }, 32w4000);
            hash(meta.y[63:52], HashAlgorithm.crc32_custom, 12w0, { o.b }, 32w4000);
        } else if (o.op == Op.REGISTER) {
            bit<20> sum = 77;
            sums.read(sum, (bit<32>) o.n[3:0]);  // half of these are out of range
            sums.write((bit<32>) o.n[3:0], sum + (bit<20>) o.a);
            meta.x = (bit<64>) sum;
        } else if (o.op == Op.RANDOM) {
            bit<8> die;
            random(die, 3, 9);
            meta.x = die >= 3 && die <= 9 ? 64w1 : 64w0;
            log_msg("rolled {}", { die });
        } else if (o.op == Op.ASSERT) {
            assert(o.a == 0);
        }
    }
}

control TourIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Compute() compute;
    counter(8, CounterType.packets_and_bytes) tally;
    counter(2, CounterType.packets) packet_tally;
    meter(4, MeterType.packets) packet_meter;
    meter(4, MeterType.bytes) byte_meter;
    direct_counter(CounterType.packets_and_bytes) exact_counter;
    direct_meter<bit<2>>(MeterType.bytes) exact_meter;

    action mark(bit<33> value, bit<9> port) {
        meta.x = (bit<64>) value;
        std.egress_spec = port;
    }
    action branch(bit<32> limit) {
        if (hdr.order.b > limit) {
            meta.y = 1;
            if (hdr.order.n[0:0] == 1) {
                hdr.ethernet.setInvalid();
            }
        } else {
            meta.y = 2;
        }
        meta.x = meta.y + 40;
    }
    action metered(bit<33> value) {
        exact_meter.read(meta.colour);
        meta.x = (bit<64>) value;
    }
    action leave() {
        meta.x = 99;
        exit;
    }
    action drop() {
        mark_to_drop(std);
    }

    table by_exact {
        key = { hdr.order.n: exact @name("n"); hdr.order.small: exact @name("small"); }
        actions = { metered; @tableonly leave; @defaultonly drop; NoAction; }
        counters = exact_counter;
        meters = exact_meter;
        support_timeout = true;
        size = 8;
    }
    table by_lpm {
        key = { hdr.spare.isValid(): exact @name("valid"); hdr.order.a: lpm @name("a"); }
        actions = { mark; branch; drop; }
        default_action = mark(5, 2);
    }
    table by_odd_lpm {
        key = { hdr.order.small: lpm @name("small"); }
        actions = { mark; NoAction; }
        const default_action = NoAction;
    }
    table by_ternary {
        key = {
            hdr.order.a: ternary @name("a");
            hdr.order.n: optional @name("n");
            hdr.order.b: lpm @name("b");
        }
        actions = { mark; branch; }
    }
    table by_range {
        key = { hdr.order.small: range @name("small"); hdr.order.n & 3: exact @name("n"); }
        actions = { mark; }
    }
    table constants {
        key = { hdr.order.n: ternary @name("n"); hdr.order.small: range @name("small"); }
        actions = { mark; drop; }
        const entries = {
            (1 &&& 3, 0 .. 2000): mark(1, 3);
            (1 &&& 1, _): mark(2, 4);
            (_, 100 .. 900): drop();
        }
    }
    table keyless {
        actions = { mark; NoAction; }
    }

    action shuffle_labels() {
        hdr.labels.pop_front(1);
        hdr.labels.push_front(2);
        hdr.labels[0].setValid();
        hdr.labels[0].label = 1234;
    }

    apply {
        std.egress_spec = 1;
        meta.lost = meta.lost + 0x100;
        meta.kept = meta.kept + 1;
        if (hdr.packet_out.isValid()) {
            std.egress_spec = hdr.packet_out.port;
            meta.y = (bit<64>) hdr.packet_out.mark;
            hdr.packet_out.setInvalid();
            return;
        }
        if (hdr.ipv4.isValid()) {
            hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        }
        if (hdr.labels[0].isValid()) {
            bit<2> at = hdr.labels[0].class[1:0] & 1;
            if (hdr.labels[1].isValid()) {
                hdr.labels[at].ttl = hdr.labels[at].ttl + 1;
            }
            if (hdr.labels[0].class[2:2] == 1) {
                shuffle_labels();
            }
        }
        if (!hdr.order.isValid()) {
            return;
        }
        std.egress_spec = hdr.order.port;
        compute.apply(hdr.order, meta);
        switch (hdr.order.op) {
            Op.COUNT: {
                tally.count((bit<32>) hdr.order.n[3:0]);
                packet_tally.count(1);
            }
            Op.METER: {
                packet_meter.execute_meter((bit<32>) hdr.order.n[1:0], meta.colour);
                byte_meter.execute_meter((bit<32>) hdr.order.n[2:0], meta.x);
            }
            Op.EXACT: {
                if (by_exact.apply().miss) {
                    meta.y = 7;
                }
            }
            Op.LPM: {
                switch (by_lpm.apply().action_run) {
                    mark: { meta.y = 11; }
                    branch: { meta.lost = 12; }
                }
            }
            Op.ODD_LPM: { by_odd_lpm.apply(); }
            Op.TERNARY: { by_ternary.apply(); }
            Op.RANGE: { by_range.apply(); }
            Op.CONSTANT: {
                if (!constants.apply().hit) {
                    keyless.apply();
                }
            }
            Op.MULTICAST: { std.mcast_grp = (bit<16>) hdr.order.n; }
            Op.CLONE_IN: {
                hdr.order.a = 0;
                if (hdr.order.b[0:0] == 1) {
                    clone_preserving_field_list(CloneType.I2E, (bit<32>) hdr.order.n, KEEP);
                } else {
                    clone(CloneType.I2E, (bit<32>) hdr.order.n);
                }
            }
            Op.RESUBMIT: {
                hdr.order.a = hdr.order.a + 1;
                if (meta.kept <= (bit<16>) hdr.order.n[1:0]) {
                    resubmit_preserving_field_list(KEEP);
                }
            }
            Op.DIGEST: { digest<seen_t>(1, { hdr.order.a, std.ingress_port }); }
            Op.EXIT: { leave(); }
            Op.TRUNCATE: { truncate((bit<32>) hdr.order.n + 1); }
            Op.DROP: {
                std.mcast_grp = 1;
                mark_to_drop(std);
            }
            Op.HEADERS: {
                hdr.spare = hdr.order;
                hdr.spare.n[0:0] = 1;
                meta.x = hdr.spare == hdr.order ? 64w1 : 64w2;
                hdr.ethernet.setInvalid();
            }
            Op.GROW: {
                hdr.ballast[0].setValid();
                hdr.ballast[0].data = 1;
                if (hdr.order.n == 1) {
                    hdr.ballast[1] = hdr.ballast[0];
                }
            }
        }
        meta.lost = meta.lost + 1;
    }
}

control TourEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.order.isValid()) {
            if (hdr.order.op == Op.SPIN || hdr.order.op == Op.RECIRCULATE && hdr.order.n[1:0] != 0) {
                hdr.order.n = hdr.order.n - 1;
                if (hdr.order.b[0:0] == 1) {
                    recirculate_preserving_field_list(KEEP);
                } else {
                    recirculate_preserving_field_list(KEEP_NOTHING);
                }
                return;
            }
            if (hdr.order.op == Op.CLONE_OUT && std.instance_type == 0) {
                hdr.order.a = 5;
                clone_preserving_field_list(CloneType.E2E, (bit<32>) hdr.order.n, KEEP);
                if (hdr.order.b[0:0] == 1) {
                    mark_to_drop(std);
                }
            }
        }
        hdr.report.setValid();
        hdr.report.instance_type = (bit<8>) std.instance_type;
        hdr.report.ingress_port = (bit<16>) std.ingress_port;
        hdr.report.egress_port = (bit<16>) std.egress_port;
        hdr.report.length = (bit<16>) std.packet_length;
        hdr.report.rid = std.egress_rid;
        if (std.parser_error == error.NoError) { hdr.report.parser_error = 0; }
        if (std.parser_error == error.PacketTooShort) { hdr.report.parser_error = 1; }
        if (std.parser_error == error.NoMatch) { hdr.report.parser_error = 2; }
        if (std.parser_error == error.StackOutOfBounds) { hdr.report.parser_error = 3; }
        if (std.parser_error == error.HeaderTooShort) { hdr.report.parser_error = 4; }
        if (std.parser_error == error.ParserInvalidArgument) { hdr.report.parser_error = 5; }
        if (std.parser_error == error.BadVersion) { hdr.report.parser_error = 6; }
        hdr.report.checksum_error = std.checksum_error;
        hdr.report.clock_runs = (bit<1>) (
            std.ingress_global_timestamp != 0 && std.egress_global_timestamp >= std.ingress_global_timestamp);
        hdr.report.colour = meta.colour;
        hdr.report.kept = meta.kept;
        hdr.report.lost = meta.lost;
        hdr.report.x = meta.x;
        hdr.report.y = meta.y;
        if (std.egress_port == CPU_PORT) {
            hdr.packet_in = { std.ingress_port, (bit<3>) std.instance_type, (bit<20>) meta.x };
        }
    }
}

control TourUpdate(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.options.isValid(), IPV4_FIELDS, hdr.ipv4.checksum, HashAlgorithm.csum16);
        update_checksum_with_payload(
            hdr.udp.isValid(), { hdr.ipv4.src, hdr.ipv4.dst, 16w17, hdr.udp.length, hdr.udp.ports, hdr.udp.length },
            hdr.udp.checksum, HashAlgorithm.csum16);
    }
}

control TourDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(TourParser(), TourVerify(), TourIngress(), TourEgress(), TourUpdate(), TourDeparser()) main;
