// A beat from the controller goes out on every link, and returns to the controller only if some link has been
// silent since the last beat. Any frame counts as heard, so a link that is too full for beats does not look dead.

register<bit<256>>(1) heard;
register<micros_t>(PORTS) heard_at;  // for guard.p4

// A frame that comes off a bypass has no `ingress_port`, and so says nothing for the link.
void note_heard(in standard_metadata_t std) {
    bit<256> ports;
    heard.read(ports, 0);
    heard.write(0, ports | (256w1 << (port_t) std.ingress_port));
    heard_at.write((bit<32>) std.ingress_port, std.ingress_global_timestamp);
}

control Liveness(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        meta.next = Next.DONE;
        if (meta.from_link) {
            mark_to_drop(std);
        } else {
            bit<256> ports;
            heard.read(ports, 0);
            heard.write(0, 0);
            hdr.beat.ports = hdr.beat.ports & ~ports;
            std.mcast_grp = LINKS_GROUP;
        }
    }
}
