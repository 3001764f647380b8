// Sends a packet on by its flow and tag, or hands it to its host. Markers take the same rules as their flow.

control Forwarding(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action forward(port_t port, tag_t tag) {
        std.egress_spec = (bit<9>) port;
        hdr.ethernet.dst = TAG_PREFIX ++ tag;
    }

    table routes {
        key = {
            meta.src: exact @name("src");
            meta.dst: exact @name("dst");
            meta.tag: exact @name("tag");
        }
        actions = { forward; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 65536;
    }

    action deliver(port_t port, mac_t mac) {
        std.egress_spec = (bit<9>) port;
        hdr.ethernet.dst = mac;
    }

    table deliveries {
        key = { meta.dst: exact @name("dst"); }
        actions = { deliver; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 4096;
    }

    apply {
        if (routes.apply().hit) {
            if (hdr.marker.isValid()) {
                hdr.marker.hops = hdr.marker.hops - 1;
            }
        } else if (hdr.marker.isValid()) {
            hdr.marker.outcome = Outcome.ASTRAY;
            std.egress_spec = CPU_PORT;
        } else if (!deliveries.apply().hit) {
            meta.next = Next.PUNT;
        }
    }
}
