// A beat from the controller goes out on every link, and returns to the controller only if some link has been
// silent since the last beat. Any frame counts as heard, so a link that is too full for beats does not look dead.

register<bit<256>>(1) heard;
register<micros_t>(PORTS) heard_at;  // for guard.p4

void note_heard(in metadata_t meta, in standard_metadata_t std) {
    bit<256> ports;
    heard.read(ports, 0);
    ports = ports | (256w1 << (port_t) meta.link);
    heard.write(0, ports);
    heard_at.write(meta.link, std.ingress_global_timestamp);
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
