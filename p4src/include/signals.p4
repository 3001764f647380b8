// The controller's packet-outs, and the frames that it sends through the network.
//
//   PROBE      finds and measures a link. The switch at its far end gives it back to the controller.
//   HEARTBEAT  goes out on every link, and returns to the controller if that link has been silent (links.p4).
//   MARKER     turns a flow onto its new path, follows its last packet down the old one, and opens the hold there.
//   TOKEN      is a marker's clone, which fetches the next parked packet (release.p4).
//   OWN_TOKEN  does the same for a hold that has no marker (hold.p4).

control FabricPacketOut(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricWindowUpdate() window_update;

    apply {
        if (hdr.packet_out.isValid()) {
            bit<8> how = hdr.packet_out.how;
            port_t port = hdr.packet_out.port;
            hdr.packet_out.setInvalid();
            if (how == Out.SEND) {
                std.egress_spec = (bit<9>) port;
                exit;
            } else if (hdr.window_update.isValid()) {
                window_update.apply(hdr.window_update);
                mark_to_drop(std);
                exit;
            } else if (FABRIC_HAS_HOOKS && (how == Out.ENTER || how == Out.FLOOD)) {
                meta.entered = how;
                meta.port = port;
                std.ingress_port = (bit<9>) port;
            }
        }
    }
}

control FabricSignals(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.signal.isValid()) {
            bool trusted = meta.from_link || std.ingress_port == CPU_PORT;
            bool is_token = hdr.signal.kind == Signal.TOKEN || hdr.signal.kind == Signal.OWN_TOKEN;
            if (std.parser_error != error.NoError) {
                FabricDrop.apply(std, Reason.MALFORMED);
            } else if (is_token ? std.instance_type == RECIRCULATED : trusted && hdr.signal.kind == Signal.MARKER) {
                // It takes its flow's rules, and at its last switch that flow's hold.
                meta.src = hdr.marker.src;
                meta.dst = hdr.marker.dst;
                meta.tag = hdr.ethernet.dst[15:0];
                if (hdr.marker.hops == 0) {
                    meta.port = hdr.marker.port;
                    meta.tag = hdr.marker.tag;
                }
            } else if (hdr.signal.kind == Signal.PROBE) {
                Punt.apply(hdr, meta, std);
            } else if (hdr.signal.kind != Signal.HEARTBEAT || !trusted) {
                FabricDrop.apply(std, Reason.FORGED);
            } else if (meta.from_link) {
                mark_to_drop(std);  // a neighbour's heartbeat has been heard, which is all that it is for
                exit;
            } else {
                micros_t heartbeat_before;
                fabric_heartbeat_at.read(heartbeat_before, 0);
                fabric_heartbeat_at.write(1, heartbeat_before);
                fabric_heartbeat_at.write(0, std.ingress_global_timestamp);
                std.mcast_grp = LINKS_GROUP;
                exit;
            }
        }
    }
}

// Sends a marker on after forwarding has treated it like a packet of its flow, or else reports it.
control FabricMarkerHop(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.marker.isValid() && hdr.signal.isValid()) {
            tag_t tag = hdr.ethernet.src[47:32];
            if (hdr.signal.kind == Signal.OWN_TOKEN) {
                mark_to_drop(std);  // nobody waits for it
            } else if (hdr.marker.hops == 0) {
                std.egress_spec = CPU_PORT;
            } else if (hdr.marker.fork_secret != 0) {
                std.egress_spec = (bit<9>) hdr.marker.old_port;
                tag = hdr.marker.old_tag;
                hdr.marker.fork_secret = 0;
                hdr.marker.hops = hdr.marker.hops - 1;
            } else if (std.egress_spec == 0) {
                hdr.marker.outcome = Outcome.ASTRAY;  // the flow has no rule here
                std.egress_spec = CPU_PORT;
            } else {
                hdr.marker.hops = hdr.marker.hops - 1;
            }
            hdr.ethernet.dst = MARKER_PREFIX ++ tag;
            hdr.ethernet.src = FABRIC_MAC;
            meta.egress_idle_until = 0;
        }
    }
}
