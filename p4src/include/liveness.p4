// A beat from the controller goes out on every link, and returns to the controller only if some link has been
// silent since the last beat. Any frame counts as heard, so a link that is too full for beats does not look dead.

control Liveness(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<bit<256>>(1) heard;

    apply {
        bit<256> ports;
        if (meta.from_link) {
            heard.read(ports, 0);
            heard.write(0, ports | (256w1 << meta.port));
        } else if (hdr.beat.isValid() && std.ingress_port == CPU_PORT) {
            heard.read(ports, 0);
            heard.write(0, 0);
            hdr.beat.ports = hdr.beat.ports & ~ports;
            std.mcast_grp = LINKS_GROUP;
        }
    }
}
