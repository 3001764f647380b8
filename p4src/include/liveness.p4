// A beat from the controller goes out on every link, and returns to the controller only if some link has been
// silent since the last beat. Any frame counts as heard, so a link that is too full for beats does not look dead.

register<bit<256>>(1) heard;
register<micros_t>(PORTS) heard_at;  // for guard.p4

control Liveness(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        meta.next = Next.DONE;
        if (meta.from_link) {
            mark_to_drop(std);
        } else {
            heard.read(meta.ports, 0);
            heard.write(0, 0);
            hdr.beat.ports = hdr.beat.ports & ~meta.ports;
            std.mcast_grp = LINKS_GROUP;
        }
    }
}
