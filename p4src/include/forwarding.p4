// Chooses the next link by label and tag. Markers take the same rules as their flow.
//
// While a flow is being moved, its rule at the switch where its two paths part is a fork. A fork knows both next hops,
// and a register cell chooses between them. The flow's end marker sets that cell as it passes, and leaves by the old
// hop. So the flow is either on its old path or has its marker behind it, and no packet waits for the controller.

const bit<32> FABRIC_FORKS = 1024;

control Forwarding(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricGroupLabel() group_label;
    FabricDelivery() delivery;
    register<bit<64>>(FABRIC_FORKS) forks;  // a fork has turned if its cell holds its secret

    action forward(port_t port, tag_t tag) {
        std.egress_spec = (bit<9>) port;
        hdr.ethernet.src = tag ++ meta.src;
        due.read(meta.egress_idle_until, (bit<32>) port);
    }

    // A marker with another secret is stale, or on its way to some other hold, and turns nothing.
    action fork(port_t old_port, tag_t old_tag, port_t new_port, tag_t new_tag, bit<32> cell, bit<64> secret) {
        bit<64> content;
        forks.read(content, cell);
        forward(content == secret ? new_port : old_port, content == secret ? new_tag : old_tag);
        forks.write(cell, hdr.marker.isValid() && hdr.marker.fork_secret == secret ? secret : content);
    }

    table routes {
        key = {
            meta.src: exact @name("src");
            meta.dst: exact @name("dst");
            meta.tag: exact @name("tag");
        }
        actions = { forward; fork; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 65536;
    }

    apply {
        if (meta.group.isValid()) {
            group_label.apply(hdr, meta);
        } else if (routes.apply().miss) {
            delivery.apply(hdr, meta, std);
        } else if (!meta.from_link) {
            hdr.ethernet.dst = meta.prefix ++ meta.dst;  // this half of the label stays the same from here on
        }
    }
}
