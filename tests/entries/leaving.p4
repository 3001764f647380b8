// Each hook leaves by `exit`, in another way. By a packet's TOS: 1 ends the edge hook, 2 the ingress, 3 an action of
// that, 4 the ingress after a drop, and 5 is dropped in egress. Each step that a hook gets past adds to the packet's id.

#include <hitless/headers.p4>

control Edge(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.ipv4.isValid() && hdr.ipv4.dst == 0x0a000064) { hdr.ipv4.dst = 0x0a000003; }
        if (hdr.ipv4.tos == 1) { exit; }
        hdr.ipv4.id = hdr.ipv4.id + 0x1000;
    }
}

control MyIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    bit<16> never_set;  // BMv2 starts it at 0 for every packet

    action leave() { exit; }
    action set() { never_set = 0x40; }
    table by_tos {
        key = { hdr.ipv4.tos: exact; }
        actions = { leave; set; NoAction; }
        const entries = { 3: leave(); 6: set(); }
    }

    apply {
        if (hdr.ipv4.tos == 2) { exit; }
        hdr.ipv4.id = hdr.ipv4.id + 0x100;
        by_tos.apply();
        if (hdr.ipv4.tos == 4) { mark_to_drop(std); exit; }
        if (hdr.ipv4.tos == 7) { std.egress_spec = 300; }
        hdr.ipv4.id = hdr.ipv4.id + 0x10 + never_set;
    }
}

control MyEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.ipv4.tos == 5) { mark_to_drop(std); }
        hdr.ipv4.id = hdr.ipv4.id + 1;
        hdr.ethernet.dst = meta.to_host ? hdr.ethernet.dst : 0;  // Hitless puts the label back
        exit;
    }
}

#define USER_EDGE Edge
#define USER_INGRESS MyIngress
#define USER_EGRESS MyEgress
#include <hitless/main.p4>
