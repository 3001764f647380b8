// A switch for IPv4 that is not built on Hitless's program. It and its entries have five mistakes in them, which
// docs/how-to/find-a-dropped-packet.md finds.

#include <core.p4>
#include <v1model.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> ether_type; }
header ipv4_t {
    bit<8> version_ihl; bit<8> tos; bit<16> length; bit<32> fragment;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
struct headers_t { ethernet_t ethernet; ipv4_t ipv4; }
struct metadata_t {}

const bit<16> IPV4 = 0x0800;
const bit<16> ARP = 0x0806;
error { UnknownEtherType }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) { IPV4: ipv4; ARP: accept; default: other; }
    }
    state ipv4 { packet.extract(hdr.ipv4); transition accept; }
    state other { verify(false, error.UnknownEtherType); transition accept; }
}

control Router(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action drop() { mark_to_drop(std); }
    action bridge(bit<9> port) { std.egress_spec = port; }
    action route(bit<9> port) {
        std.egress_spec = port;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
    }

    table routes {
        key = { hdr.ipv4.dst: lpm; }
        actions = { bridge; route; drop; }
        default_action = drop;
    }

    table acl {
        key = { hdr.ipv4.dst: exact; hdr.ipv4.protocol: exact; }
        actions = { drop; NoAction; }
    }

    apply {
        if (hdr.ipv4.isValid()) {
            routes.apply();
            acl.apply();
        } else if (hdr.ethernet.ether_type == ARP) {
            std.mcast_grp = 1;
        }
    }
}

control Prune(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == std.ingress_port) { mark_to_drop(std); }
    }
}

control NoChecksums(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), NoChecksums(), Router(), Prune(), NoChecksums(), Deparse()) main;
