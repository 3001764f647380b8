// Its egress clones each UDP packet, and counts the clones by their length.

#include <hitless/headers.p4>

control MyEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    counter(256, CounterType.packets) lengths;

    apply {
        if (std.instance_type == 2) {
            lengths.count(std.packet_length);
        } else if (meta.protocol == 17) {
            clone(CloneType.E2E, 5);
        }
    }
}

#define USER_EGRESS MyEgress
#include <hitless/main.p4>
