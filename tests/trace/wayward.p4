// Does with a frame whatever its EtherType asks for.

#include <core.p4>
#include <v1model.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> kind; }
struct headers_t { ethernet_t ethernet; }
struct metadata_t { @field_list(1) bit<8> kept; }

const bit<9> CONTROLLER = 255;

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    value_set<bit<48>>(2) senders;
    state start { packet.extract(hdr.ethernet); transition select(hdr.ethernet.kind) { 0x9010: check; default: accept; } }
    state check { transition select(hdr.ethernet.src) { senders: refuse; default: accept; } }
    state refuse { verify(false, error.NoMatch); transition accept; }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<bit<9>>(4) ports;
    meter(1, MeterType.packets) limit;
    action to(bit<9> port) { std.egress_spec = port; }
    table picks {
        key = { hdr.ethernet.kind: exact; hdr.ethernet.src: selector; }
        actions = { to; }
        @name("selector") implementation = action_selector(HashAlgorithm.crc16, 8, 16);
    }

    apply {
        bit<9> value;
        std.egress_spec = 1;
        switch (hdr.ethernet.kind) {
            0x9001: { ports.read(value, 0); ports.read(std.egress_spec, (bit<32>) value); ports.write(0, 0); }
            0x9002: { random(value, 1, 1); std.egress_spec = value; }
            0x9003: { limit.execute_meter(0, value); if (value != 0) { mark_to_drop(std); } }
            0x9004: { hdr.ethernet.src = std.ingress_global_timestamp; }
            0x9005: { random(meta.kept, 0, 9); meta.kept = 1; std.egress_spec = (bit<9>) meta.kept; }
            0x9006: { std.egress_spec = std.ingress_port == 1 ? 9w2 : std.ingress_port; }
            0x9007: { resubmit_preserving_field_list(1); }
            0x9008: { clone(CloneType.I2E, 7); }
            0x9009: { std.mcast_grp = 9; }
            0x900a: { std.priority = 3; }
            0x900b: { std.egress_spec = CONTROLLER; }
            0x900c: { assert(false); }
            0x900d: { picks.apply(); }
            0x900e: { clone(CloneType.I2E, 6); }
            0x900f: { hash(std.egress_spec, HashAlgorithm.crc32_custom, 9w1, {hdr.ethernet.src}, 9w2); }
        }
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) { apply {} }
control None(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), None(), In(), Out(), None(), Deparse()) main;
