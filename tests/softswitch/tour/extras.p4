// The second part of the tour: header unions, action profiles and selectors, value sets, and what p4c leaves out.
// It reads an invalid header only after the same packet has written all of it.

#include <core.p4>
#include <v1model.p4>

enum bit<8> Op {
    NOTHING = 0, SWITCH_MEMBER = 1, REMOVE_MEMBER = 2, COPY_UNION = 3, COPY_MEMBER = 4, COPY_STACK = 5, PUSH = 6,
    POP = 7, COMPARE = 8, COPY_INVALID = 9, COPY_INVALID_STACK = 10, PROFILE = 11, SELECTOR = 12, SHARED = 13
}

header order_h { Op op; bit<8> n; bit<16> kind; bit<32> a; bit<32> b; }
header report_h { bit<8> parser_error; bit<16> length; bit<8> valid; bit<32> x; bit<32> y; }
header short_h { bit<7> kind; bit<1> more; bit<8> value; }
header long_h { bit<7> kind; bit<1> more; bit<24> value; }
header sized_h { bit<8> kind; varbit<32> value; }
header_union option_u { short_h short; long_h long; sized_h sized; }
header_union plain_u { short_h short; long_h long; }

struct headers_t {
    report_h report;
    order_h order;
    option_u first;
    option_u second;
    plain_u[3] options;
    plain_u[3] copies;
    short_h[2] left;
    short_h[2] right;
}

struct metadata_t { bit<32> x; bit<32> y; }

parser ExtrasParser(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    value_set<bit<16>>(4) tunnels;

    state start {
        packet.extract(hdr.order);
        transition select(hdr.order.kind) { tunnels: tunnel; 1: short; 2: long; 3: sized; 4: both; 5: copy; default: option; }
    }
    state tunnel {
        meta.x = 1000;
        transition accept;
    }
    state short {
        packet.extract(hdr.first.short);
        transition option;
    }
    state copy {
        packet.extract(hdr.second.long);
        hdr.first = hdr.second;
        packet.extract(hdr.copies.next.short);
        hdr.options = hdr.copies;
        transition option;
    }
    state both {
        packet.extract(hdr.first.short);
        transition long;
    }
    state long {
        packet.extract(hdr.first.long);
        transition option;
    }
    state sized {
        packet.extract(hdr.first.sized, (bit<32>) hdr.order.n[1:0] * 8);
        transition option;
    }
    state option {
        transition select(packet.lookahead<bit<2>>()) { 1: short_option; 2: long_option; default: accept; }
    }
    state short_option {
        packet.extract(hdr.options.next.short);
        transition option;
    }
    state long_option {
        packet.extract(hdr.options.next.long);
        transition option;
    }
}

control Headers(inout headers_t hdr, inout metadata_t meta) {
    apply {
        switch (hdr.order.op) {
            Op.SWITCH_MEMBER: {
                hdr.first.long.setValid();
                hdr.first.long.more = 1;
                hdr.options[1].short = { 5, 0, hdr.order.n };
            }
            Op.REMOVE_MEMBER: {
                hdr.first.short.setInvalid();
                hdr.options[0].long.setInvalid();
            }
            Op.COPY_UNION: {
                hdr.second.short = { 1, 1, 1 };
                hdr.second = hdr.first;
                hdr.options[2] = hdr.options[0];
            }
            Op.COPY_MEMBER: { hdr.options[0].short = hdr.first.short; }
            Op.COPY_STACK: {
                hdr.copies[1].long = { 2, 1, 2 };
                hdr.copies = hdr.options;
            }
            Op.PUSH: { hdr.options.push_front(1); }
            Op.POP: { hdr.options.pop_front(2); }
            Op.COMPARE: {
                meta.x = hdr.options[0].short == hdr.options[1].short ? 32w1 : 32w2;
                if (hdr.options[0].short.isValid()) {
                    meta.y = (bit<32>) hdr.options[0].short.value;
                }
            }
            Op.COPY_INVALID: {
                hdr.left[0] = { 3, 0, hdr.order.n };
                if (hdr.order.a == 0) {  // or p4c would drop the line above
                    hdr.left[0] = hdr.first.short;
                }
                meta.x = (bit<32>) hdr.left[0].value;
            }
            Op.COPY_INVALID_STACK: {
                hdr.left[0] = { 3, 0, 4 };
                hdr.left[1] = { 5, 0, hdr.order.n };
                hdr.right[0] = { 6, 1, 7 };
                if (hdr.order.a == 0) {
                    hdr.left = hdr.right;
                }
                meta.x = (bit<32>) (hdr.left[0].value ++ hdr.left[1].value);
                hdr.left.pop_front(1);
                meta.y = (bit<32>) (hdr.left[0].value ++ hdr.left[1].value);
            }
        }
    }
}

control ExtrasIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Headers() headers;
    action_profile(8) next_hops;
    @max_group_size(6)
    action_selector(HashAlgorithm.crc16, 16, 14) ecmp;
    action_profile(8) unused_profile;
    direct_counter(CounterType.packets) selected;
    direct_counter(CounterType.packets) unused_direct_counter;

    action mark(bit<32> value, bit<9> port) {
        meta.x = value;
        std.egress_spec = port;
    }
    action add(bit<8> value) {
        meta.y = meta.y + (bit<32>) value;
    }
    action other() {
        meta.x = 5;
    }

    table by_profile {
        key = { hdr.order.n: exact @name("n"); }
        actions = { mark; add; }
        implementation = next_hops;
        size = 4;
    }
    table by_same_profile {
        key = { hdr.order.a: lpm @name("a"); }
        actions = { mark; add; }
        implementation = next_hops;
    }
    table by_selector {
        key = { hdr.order.n: exact @name("n"); hdr.order.a: selector; hdr.order.b: selector; }
        actions = { mark; add; }
        implementation = ecmp;
        counters = selected;
    }
    table direct {
        key = { hdr.order.n: exact @name("n"); }
        actions = { other; }
    }
    table unused {
        key = { hdr.order.n: exact @name("n"); }
        actions = { other; }
        counters = unused_direct_counter;
    }
    table unused_indirect {
        key = { hdr.order.n: exact @name("n"); }
        actions = { other; }
        implementation = unused_profile;
    }

    apply {
        std.egress_spec = 1;
        if (!hdr.order.isValid()) {
            return;
        }
        headers.apply(hdr, meta);
        if (hdr.order.op == Op.SHARED) {
            // Of tables that share a profile, BMv2 survives all but the last only if they are asked for a hit.
            if (by_same_profile.apply().hit) {
                meta.y = meta.y + 500;
            }
            direct.apply();
        } else if (hdr.order.op == Op.PROFILE) {
            switch (by_profile.apply().action_run) {
                mark: { meta.y = 100; }
                add: { meta.y = meta.y + 200; }
                default: { meta.y = 300; }
            }
        } else if (hdr.order.op == Op.SELECTOR) {
            if (by_selector.apply().hit) {
                meta.y = meta.y + 400;
            }
        }
        // p4c writes the P4Info before it sees that this branch is dead, and the JSON afterwards.
        bool never = false;
        if (never) {
            unused.apply();
            unused_indirect.apply();
        }
        meta.y = meta.y + 0x10000;
    }
}

control ExtrasEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        hdr.report = { 0, (bit<16>) std.packet_length, 0, meta.x, meta.y };
        if (std.parser_error == error.PacketTooShort) { hdr.report.parser_error = 1; }
        if (std.parser_error == error.StackOutOfBounds) { hdr.report.parser_error = 2; }
        if (hdr.first.isValid()) { hdr.report.valid = hdr.report.valid + 1; }
        if (hdr.second.isValid()) { hdr.report.valid = hdr.report.valid + 2; }
    }
}

control NoChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control ExtrasDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(ExtrasParser(), NoChecksums(), ExtrasIngress(), ExtrasEgress(), NoChecksums(), ExtrasDeparser()) main;
