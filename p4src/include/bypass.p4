// Carries a link's traffic round it. On a bypass, the first two bytes of a frame's destination MAC hold a mark, the
// bypass's label, and what is needed to put them back. No frame on a bypass takes another, so none can loop.

const bit<4> BYPASS_MARK = 7;

#define BYPASS_LABEL hdr.ethernet.dst[39:32]
#define HAS_BYPASS_MARK (hdr.ethernet.dst[43:40] == BYPASS_MARK)

// For every frame from a link that has the mark.
control Bypass(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Hellos() hellos;

    action go_round(port_t port) {
        std.egress_spec = (bit<9>) port;
    }

    // The bypass ends here, and stands for the link at `port`.
    action rejoin(port_t port, bit<32> epoch) {
        meta.port = port;
        meta.link = (bit<32>) port;
        meta.scratch.epoch = epoch;
    }

    table bypasses {
        key = {
            meta.port: exact @name("port");
            meta.scratch.label: exact @name("label");
        }
        actions = { go_round; rejoin; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 4096;
    }

    apply {
        meta.next = Next.DONE;
        std.egress_spec = std.ingress_port;
        meta.scratch.label = BYPASS_LABEL;
        if (meta.scratch.label != 0) {
            switch (bypasses.apply().action_run) {
                go_round: {}
                rejoin: { meta.next = Next.OFF_BYPASS; }
                default: { mark_to_drop(std); }
            }
        }
        if (meta.scratch.label != 0 && meta.next != Next.OFF_BYPASS) {
            // It goes on, or has nowhere to go.
        } else if (meta.scratch.label != 0 && !hdr.hello.isValid()) {
            // Egress sends it back, to be parsed as if it had come over the link.
            hdr.ethernet.dst[47:32] = 4w0 ++ hdr.ethernet.dst[47:44] ++ LABEL_PREFIX[7:0];
        } else if (hdr.hello.isValid() && (meta.scratch.label == 0 || hdr.hello.epoch == meta.scratch.epoch)) {
            meta.next = Next.DONE;
            hellos.apply(hdr, meta, std);
        } else {
            mark_to_drop(std);
        }
    }
}

// Egress cannot change a frame's port, so a frame takes the bypass as a clone.
control Divert(inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (meta.guarded && meta.guard.turned && std.egress_spec != DROP_PORT) {
            SET_INDEX(BYPASS_SESSIONS + meta.guard.port);
            if (meta.guard.report) {
                SET_INDEX(QUERY_SESSIONS + meta.guard.port);
            }
            clone_preserving_field_list(CloneType.E2E, meta.index, KEEP_GUARD);
            mark_to_drop(std);
        }
    }
}

// Makes of each of a guard's clones what its port calls for: a hello, a report, or the frame on its bypass.
control GuardsClone(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        bool direct = std.egress_port == (bit<9>) meta.guard.port;
        if (meta.guard.turned && !direct && std.egress_port != CPU_PORT) {
            hdr.ethernet.dst[47:32] = hdr.ethernet.dst[43:40] ++ BYPASS_MARK ++ meta.guard.label;
        } else {
            hdr.ethernet = { HELLO_MAC, FABRIC_MAC, ETHER_SIGNAL };
            hdr.hello = { Signal.ASK, meta.guard.epoch, meta.guard.now, meta.guard.patience, meta.guard.transit, 0, 0 };
            truncate(HELLO_BYTES);
            if (std.egress_port == CPU_PORT) {
                hdr.ethernet.dst = FABRIC_MAC;
                hdr.hello.kind = Signal.UNANSWERED;
                if (meta.guard.turned) {
                    hdr.hello.kind = Signal.TURNED;
                }
                hdr.packet_in.setValid();
                hdr.packet_in.port = (port_t) meta.guard.port;
                WITH_HOOKS(hdr.packet_in.to_app = 0;)
                if (!meta.guard.report) {
                    mark_to_drop(std);
                }
            } else if (!direct) {
                BYPASS_LABEL = meta.guard.label;
                hdr.hello.kind = Signal.QUERY;
            }
        }
    }
}
