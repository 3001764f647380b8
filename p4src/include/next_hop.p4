// Makes a frame ready for where it goes next. A host gets back the MACs that the label replaced.

control NextHop(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action deliver(port_t port, mac_t mac) {
        std.egress_spec = (bit<9>) port;
        meta.host_mac = mac;
    }

    table deliveries {
        key = { meta.dst: exact @name("dst"); }
        actions = { deliver; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 4096;
    }

    action restore(mac_t mac) {
        hdr.ethernet.src = mac;
        hdr.ethernet.dst = meta.host_mac;
        meta.next = Next.DONE;
        meta.skip_egress_until = FOREVER;
    }

    action unknown_origin() {
        meta.next = Next.PUNT;
    }

    table origins {
        key = { meta.src: exact @name("src"); }
        actions = { restore; @defaultonly unknown_origin; }
        const default_action = unknown_origin;
        size = 16384;
    }

    apply {
        if (hdr.marker.isValid() && meta.next != Next.DROP) {
            // A marker has its label in its own header, and only its tag in a MAC.
            hdr.ethernet.dst = MARKER_PREFIX ++ hdr.ethernet.src[47:32];
            hdr.ethernet.src = FABRIC_MAC;
            meta.skip_egress_until = 0;
            if (hdr.marker.hops == 0) {
                std.egress_spec = CPU_PORT;
            } else if (meta.next == Next.DELIVER) {
                hdr.marker.outcome = Outcome.ASTRAY;
                std.egress_spec = CPU_PORT;
            } else {
                hdr.marker.hops = hdr.marker.hops - 1;
            }
            meta.next = Next.DONE;
        } else if (meta.next == Next.DELIVER) {
            if (!deliveries.apply().hit) {
                meta.next = Next.PUNT;
            } else {
                if (meta.prefix != LABEL_PREFIX) {
                    meta.host_mac = BROADCAST_MAC;
                }
                origins.apply();
            }
        }
    }
}
