// Carries a link's traffic round it. On a bypass, the first two bytes of a frame's destination MAC hold what is needed
// to put them back, a mark, and the bypass's label. No frame on a bypass takes another, so none can loop.

const bit<4> BYPASS_MARK = 7;

// In ingress: passes on, or takes off the bypass, each frame from a link that has the mark. Hellos have it too.
control Bypass(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Hellos() hellos;

    action go_round(port_t port) {
        std.egress_spec = (bit<9>) port;
    }

    // The bypass ends here, and stands for the link at `port`.
    action rejoin(port_t port, bit<32> epoch) {
        meta.port = port;
        meta.bypass_epoch = epoch;
    }

    table bypasses {
        key = {
            meta.port: exact @name("port");
            meta.bypass_label: exact @name("label");
        }
        actions = { go_round; rejoin; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 4096;
    }

    apply {
        if (meta.from_link && hdr.ethernet.dst[43:40] == BYPASS_MARK) {
            meta.bypass_label = hdr.ethernet.dst[39:32];
            if (meta.bypass_label != 0) {
                switch (bypasses.apply().action_run) {
                    go_round: {
                        exit;
                    }
                    rejoin: {
                        if (!hdr.hello.isValid()) {
                            // It is recirculated, to be parsed as if it had come over the link.
                            hdr.ethernet.dst[47:32] = 4w0 ++ hdr.ethernet.dst[47:44] ++ LABEL_PREFIX[7:0];
                            std.egress_spec = FABRIC_FIRST_REJOIN_PORT + (bit<9>) meta.port[1:0];
                            exit;
                        } else if (hdr.hello.epoch != meta.bypass_epoch) {
                            FabricDrop.apply(std, Reason.NO_BYPASS);
                        }
                    }
                    default: {
                        FabricDrop.apply(std, Reason.NO_BYPASS);
                    }
                }
            }
            if (!hdr.hello.isValid()) {
                FabricDrop.apply(std, Reason.NO_BYPASS);
            }
            hellos.apply(hdr.hello, std, (bit<32>) meta.port);
            exit;
        }
    }
}

// Egress cannot change a frame's port, so a frame takes the bypass as a clone.
control Divert(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (meta.monitored && meta.monitor.turned) {
            bit<32> sessions = meta.monitor.report ? QUERY_SESSIONS : BYPASS_SESSIONS;
            clone_preserving_field_list(CloneType.E2E, sessions + (bit<32>) meta.monitor.port, FABRIC_KEEP_MONITOR);
            mark_to_drop(std);
        } else if (hdr.hello.isValid() && hdr.hello.kind == Signal.NUDGE) {
            mark_to_drop(std);
        }
    }
}

// Turns each clone that a link monitor has made into what its port calls for: a hello, a report, or a bypassed frame.
control FabricMonitorClone(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricPacketInWindow() window;

    apply {
        if (meta.monitored) {
            bool to_controller = std.egress_port == CPU_PORT;
            bool to_bypass = !to_controller && std.egress_port != (bit<9>) meta.monitor.port;
            if (to_bypass && meta.monitor.turned) {
                hdr.ethernet.dst[47:32] = hdr.ethernet.dst[43:40] ++ BYPASS_MARK ++ meta.monitor.label;
                if (hdr.hello.isValid()) {
                    mark_to_drop(std);  // it was only a nudge
                }
                exit;
            }
            hdr.ethernet = { HELLO_MAC, FABRIC_MAC, ETHER_SIGNAL };
            hdr.hello = {
                Signal.ECHO_REQUEST, meta.monitor.epoch, meta.monitor.now, meta.monitor.timeout, meta.monitor.transit,
                0, 0
            };
            truncate(HELLO_BYTES);
            if (to_bypass) {
                hdr.ethernet.dst[39:32] = meta.monitor.label;
                hdr.hello.kind = Signal.QUERY;
            } else if (to_controller && meta.monitor.report) {
                hdr.ethernet.dst = FABRIC_MAC;
                hdr.hello.kind = meta.monitor.turned ? Signal.TURNED : Signal.UNANSWERED;
                hdr.packet_in.setValid();
                hdr.packet_in.port = meta.monitor.port;
                window.apply(hdr, meta, std);
            } else if (to_controller) {
                mark_to_drop(std);
            }
            exit;
        }
    }
}
