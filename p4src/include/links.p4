// Tells links from hosts' ports, since only links and the controller are trusted, and notes when each was last heard.

register<micros_t>(PORTS) heard_at;
// When the controller's last heartbeat came, and when the one before it did.
@name(".fabric_beat_at") register<micros_t>(2) fabric_heartbeat_at;

control Links(inout metadata_t meta, in standard_metadata_t std) {
    // A frame on its second pass, as after a bypass, has ingress_port 0, and so says nothing about the link itself.
    action link() {
        heard_at.write((bit<32>) std.ingress_port, std.ingress_global_timestamp);
        meta.from_link = true;
    }

    action not_link() {
        meta.from_link = false;
    }

    table ports {
        key = { meta.port: exact @name("port"); }
        actions = { link; @defaultonly not_link; }
        const default_action = not_link;
        size = PORTS;
    }

    apply {
        ports.apply();
    }
}

// In egress, for a heartbeat's copy to a link: tells the controller if the link has been silent since the one before.
// Any frame counts as heard, so a link that is too full for heartbeats does not look dead.
control Liveness(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.heartbeat.isValid() && std.instance_type == REPLICATED) {
            micros_t last_heard;
            micros_t heartbeat_before;
            heard_at.read(last_heard, (bit<32>) std.egress_port);
            fabric_heartbeat_at.read(heartbeat_before, 1);
            hdr.heartbeat.ports = hdr.heartbeat.ports & (256w1 << (port_t) std.egress_port);
            if (std.egress_port == CPU_PORT) {
                mark_to_drop(std);
                exit;
            } else if (hdr.heartbeat.ports != 0 && last_heard <= heartbeat_before) {
                clone_preserving_field_list(CloneType.E2E, CONTROLLER_SESSION, KEEP_ARRIVAL);
            }
        }
    }
}
