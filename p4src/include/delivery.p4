// A flow has no rule at its last switch. That hands the packet to its host, with the MACs that the label replaced.

control FabricDelivery(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action deliver(port_t port, mac_t mac) {
        std.egress_spec = (bit<9>) port;
        meta.host_mac = meta.prefix == LABEL_PREFIX ? mac : BROADCAST_MAC;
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
        meta.to_host = true;
        meta.egress_idle_until = FOREVER;
    }

    table origins {
        key = { meta.src: exact @name("src"); }
        actions = { restore; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 16384;
    }

    apply {
        if (!hdr.marker.isValid()) {
            meta.to_host = false;
            switch (deliveries.apply().action_run) {
                deliver: { origins.apply(); }
            }
            if (!meta.to_host) {
                // A rule is missing. A packet that is being released must not end here, or it would fetch no other.
                std.egress_spec = CPU_PORT;
                if (!meta.releasing) {
                    Punt.apply(hdr, meta, std);
                }
            }
        }
    }
}
