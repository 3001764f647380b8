// Two queues at each port. Expedited packets take the upper one. In either, a packet that finds more than a few
// ahead of it gets the ECN mark, if its sender understands that.

#include <hitless/headers.p4>

const bit<6> EXPEDITED = 46;  // a DSCP
const bit<19> MARK_ABOVE = 5;  // packets

control Rank(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.ipv4.isValid() && hdr.ipv4.tos[7:2] == EXPEDITED) { std.priority = 1; }
    }
}

control Mark(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.ipv4.isValid() && hdr.ipv4.tos[1:0] != 0 && std.enq_qdepth > MARK_ABOVE) { hdr.ipv4.tos[1:0] = 3; }
    }
}

#define USER_INGRESS Rank
#define USER_EGRESS Mark
#include <hitless/main.p4>
