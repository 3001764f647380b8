// Chooses the next link by label and tag. Markers take the same rules as their flow.

control Forwarding(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action forward(port_t port, tag_t tag) {
        std.egress_spec = (bit<9>) port;
        hdr.ethernet.dst = meta.prefix ++ meta.dst;
        hdr.ethernet.src = tag ++ meta.src;
        due.read(meta.skip_egress_until, (bit<32>) port);
    }

    action no_route() {
        meta.next = Next.DELIVER;
    }

    table routes {
        key = {
            meta.src: exact @name("src");
            meta.dst: exact @name("dst");
            meta.tag: exact @name("tag");
        }
        actions = { forward; @defaultonly no_route; }
        const default_action = no_route;
        size = 65536;
    }

    apply {
        routes.apply();
    }
}
