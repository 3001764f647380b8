// Decides what a frame is and whether its port may send it. Only links and the controller are trusted.

control Links(inout metadata_t meta, in standard_metadata_t std) {
    action link() {
        meta.from_link = true;
        heard.read(meta.ports, 0);
        meta.ports = meta.ports | (256w1 << (port_t) meta.link);
        heard.write(0, meta.ports);
        heard_at.write(meta.link, std.ingress_global_timestamp);
    }

    table ports {
        key = { meta.port: exact @name("port"); }
        actions = { link; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PORTS;
    }

    apply {
        ports.apply();
    }
}

// For all but labelled frames from links.
control Admission(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Liveness() liveness;
    Bypass() bypass;
    GrantCredit() grant_credit;

    action refuse(Reason reason) {
        meta.next = Next.DROP;
        meta.reason = reason;
    }

    apply {
        if (hdr.packet_out.isValid() && hdr.packet_out.how == Out.SEND) {
            std.egress_spec = (bit<9>) hdr.packet_out.port;
            meta.next = Next.DONE;
        } else if (hdr.credit.isValid()) {
            WITH_SCRATCH(grant_credit.apply(hdr, meta, std);)
        } else if (meta.from_link && HAS_BYPASS_MARK) {
            WITH_SCRATCH(bypass.apply(hdr, meta, std);)
        } else if (std.parser_error != error.NoError && !hdr.vlan.isValid() && meta.ip_version == 0) {
            refuse(Reason.MALFORMED);
        } else if (hdr.signal.isValid()) {
            bool trusted = meta.from_link || std.ingress_port == CPU_PORT;
            if (hdr.signal.kind == Signal.PROBE) {
                meta.next = Next.PUNT;
            } else if (hdr.signal.kind == Signal.MARKER && trusted
                       || hdr.signal.kind == Signal.TOKEN && std.instance_type == RECIRCULATED) {
                meta.next = Next.FORWARD;
                meta.src = hdr.marker.src;
                meta.dst = hdr.marker.dst;
                meta.tag = hdr.ethernet.dst[15:0];
                if (hdr.marker.hops == 0) {
                    meta.port = hdr.marker.port;
                    meta.tag = hdr.marker.tag;
                }
            } else if (hdr.beat.isValid() && trusted) {
                liveness.apply(hdr, meta, std);
            } else {
                refuse(Reason.FORGED);
            }
        } else if (!meta.from_link && hdr.ethernet.dst[40:40] == 0) {
            // A host checks its neighbours by unicast ARP, and stops sending to one that does not answer. So that an
            // installed flow needs no controller, that takes the flow's rules, and for a gateway the switch answers.
            meta.next = Next.CLASSIFY;
            if (hdr.arp.isValid() && hdr.ethernet.dst == FABRIC_MAC) {
                meta.next = Next.PUNT;
                if (hdr.arp.operation == ARP_REQUEST && hdr.arp.sender != 0) {
                    meta.next = Next.GATEWAY;
                }
            }
        } else if (hdr.ethernet.dst[40:40] == 0 && hdr.arp.isValid()) {
            meta.next = Next.PUNT;  // only the baselines pass ARP between switches
        } else if (hdr.ethernet.dst[40:40] == 0) {
            refuse(Reason.NOT_CARRIED);
        } else if (hdr.ethernet.dst == BROADCAST_MAC && hdr.arp.isValid()) {
            meta.next = Next.PUNT;
        } else if (meta.from_link || hdr.vlan.isValid()) {
            meta.next = Next.MULTICAST;
        } else if (hdr.ethernet.dst == BROADCAST_MAC && meta.routed_to != 0 && meta.routed_to < FIRST_IPV4_GROUP
                   && meta.routed_to[7:0] != 255) {  // which is taken for a subnet's broadcast address
            meta.next = Next.CLASSIFY;
        } else if (meta.protocol == ICMPV6 && (meta.src_port == NEIGHBOUR_SOLICITATION
                                               || meta.src_port == NEIGHBOUR_ADVERTISEMENT)) {
            meta.next = Next.PUNT;
        } else {
            meta.next = Next.MULTICAST;
        }
        hdr.packet_out.setInvalid();
    }
}
