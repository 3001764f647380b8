// The hooks of a program that has none of a user's: see hooks.p4.

const bool FABRIC_HAS_EGRESS_HOOK = false;

parser HookedParser(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        FabricParser.apply(packet, hdr, meta, std);
        transition accept;
    }
}

control FabricEdgeHook(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {}
}

control IngressHook(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {}
}

control EgressHook(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {}
}

// Hitless itself changes nothing that a checksum covers.
control HookedChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}
