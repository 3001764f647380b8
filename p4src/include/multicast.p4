// Frames to a group follow a spanning tree. Between switches their destination MAC is a label: a prefix, the form of
// the MAC that it replaced, and the tree's number. They cross only links of that tree, and never turn back.

const bit<8> EVERYONE = 0;  // forms: the broadcast MAC,
const bit<8> IPV4_GROUP = 1;  // the MAC that follows from the packet's IP destination,
const bit<8> IPV6_GROUP = 2;  // or OTHER_GROUP: any other, which travels behind the Ethernet header

const bit<16> FLOOD_GROUP = 0x6000;
const bit<8> HOP_BY_HOP = 0;  // the header that every MLD message starts with
const bit<8> IGMP = 2;
const bit<32> LARGEST_FRAME_WITH_ROOM = 1514 - 6;

mac_t fabric_ipv4_group_mac(in ipv4_t group) {
    return 24w0x01005e ++ 1w0 ++ group[22:0];
}

mac_t fabric_ipv6_group_mac(in bit<128> group) {
    return 16w0x3333 ++ group[31:0];
}

// Chooses the ports that get a copy.
control MulticastIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    meter(PORTS, MeterType.packets) storm_meter;

    action set_out(bit<24> tree) {
        meta.group.tree = tree;
    }

    // A sender that is new at a port misses, so the controller learns of it, and relays the frame.
    table group_sources {
        key = {
            meta.port: exact @name("port");
            hdr.ethernet.src: exact @name("mac");
        }
        actions = { set_out; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 4096;
    }

    action on_tree() {}

    table inlets {
        key = {
            meta.group.tree: exact @name("tree");
            meta.port: exact @name("port");
        }
        actions = { on_tree; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 1024;
    }

    action copy_to(bit<16> ports) {
        std.mcast_grp = ports;
    }

    table members {
        key = { meta.group.address: exact @name("group"); }
        actions = { copy_to; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 2048;
    }

    // Multicast routers also get the groups that nobody has joined.
    table routers {
        key = { meta.group.form: exact @name("family"); }
        actions = { copy_to; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 2;
    }

    apply {
        if (!meta.group.isValid()) {
            return;
        }
        bool labelled = hdr.ethernet.dst[47:32] == GROUP_PREFIX;
        bool new_here = !FABRIC_HAS_HOOKS || meta.entered == 0;  // and not back from the controller
        bool about_members = hdr.ipv4.isValid() && meta.protocol == IGMP
                             || hdr.ipv6.isValid() && meta.protocol == HOP_BY_HOP;
        bool for_controller = false;
        meta.group.form = EVERYONE;
        if (meta.from_link) {
            meta.group.form = hdr.ethernet.dst[31:24];
            meta.group.tree = hdr.ethernet.dst[23:0];
            if (!labelled) {
                FabricDrop.apply(std, Reason.OFF_TREE);
            } else if (inlets.apply().miss) {
                FabricDrop.apply(std, Reason.OFF_TREE);
            }
        } else if (labelled) {
            FabricDrop.apply(std, Reason.FORGED);
        } else if (hdr.ethernet.dst[47:4] == 0x0180c200000 && hdr.ethernet.dst[3:0] != 0) {
            FabricDrop.apply(std, Reason.NOT_CARRIED);  // no bridge passes on pause frames, LACP or LLDP
        } else if (about_members && new_here) {
            for_controller = true;
        } else if (group_sources.apply().miss) {
            for_controller = true;
        } else if (hdr.ipv4.isValid() && hdr.ethernet.dst == fabric_ipv4_group_mac(hdr.ipv4.dst)) {
            meta.group.form = IPV4_GROUP;
        } else if (hdr.ipv6.isValid() && hdr.ethernet.dst == fabric_ipv6_group_mac(hdr.ipv6.dst)) {
            meta.group.form = IPV6_GROUP;
        } else if (hdr.ethernet.dst != BROADCAST_MAC) {
            meta.group.form = OTHER_GROUP;
            for_controller = std.packet_length > LARGEST_FRAME_WITH_ROOM && new_here;
        }
        if (for_controller) {
            meta.group.setInvalid();
            Punt.apply(hdr, meta, std);
        }

        // Link-local groups need no joining.
        meta.group.address = 0;
        if (meta.group.form == IPV4_GROUP && hdr.ipv4.dst[31:28] == 0xe && hdr.ipv4.dst[27:8] != 0) {
            meta.group.address = (bit<128>) hdr.ipv4.dst;
        } else if (meta.group.form == IPV6_GROUP && hdr.ipv6.dst[127:120] == 0xff && hdr.ipv6.dst[115:112] > 2) {
            meta.group.address = hdr.ipv6.dst;
        }

        if (meta.group.address == 0) {
            std.mcast_grp = FLOOD_GROUP;
            if (!meta.from_link) {
                bit<2> colour;
                storm_meter.execute_meter((bit<32>) meta.port, colour);
                if (colour == V1MODEL_METER_COLOR_RED) {
                    FabricDrop.apply(std, Reason.STORM_LIMIT);
                }
            }
        } else if (members.apply().miss) {
            if (routers.apply().miss) {
                FabricDrop.apply(std, Reason.NO_MEMBERS);
            }
        }
    }
}

// The first switch gives such a frame its label.
control FabricGroupLabel(inout headers_t hdr, inout metadata_t meta) {
    apply {
        if (!meta.from_link) {
            if (meta.group.form == OTHER_GROUP) {
                hdr.group_mac = { hdr.ethernet.dst };
            }
            hdr.ethernet.dst = GROUP_PREFIX ++ meta.group.form ++ meta.group.tree;
        }
        meta.group.setInvalid();  // or BMv2 would count it towards the frame's length
    }
}

// For each copy of such a frame. One that leaves for hosts gets its MAC back.
control MulticastEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    meter(1, MeterType.packets) copy_meter;

    action to_link() {}
    action to_edge() {}

    // While the tree changes, a multicast group has the ports of the old tree and the new.
    table outlets {
        key = {
            meta.group.tree: exact @name("tree");
            std.egress_port: exact @name("port");
        }
        actions = { to_link; to_edge; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 1024;
    }

    apply {
        if (std.instance_type != REPLICATED || hdr.ethernet.dst[47:32] != GROUP_PREFIX) {
            return;
        }
        bool leaves_for_hosts = true;
        if (std.egress_port == CPU_PORT) {
            // The controller hands it on to the ports that may yet turn out to be links.
            bit<2> colour;
            copy_meter.execute_meter(0, colour);
            if (colour == V1MODEL_METER_COLOR_RED) {
                FabricDrop.apply(std, Reason.STORM_LIMIT);
            }
            meta.port = (port_t) CPU_PORT;
        } else if (std.egress_port == (bit<9>) meta.port) {
            mark_to_drop(std);  // no copy goes back
            exit;
        } else {
            meta.group.setValid();
            meta.group.tree = hdr.ethernet.dst[23:0];
            switch (outlets.apply().action_run) {
                to_edge: {}
                to_link: {
                    leaves_for_hosts = false;
                }
                default: {
                    mark_to_drop(std);  // the port is on another tree than this frame
                    exit;
                }
            }
            meta.group.setInvalid();
        }

        bit<8> form = hdr.ethernet.dst[31:24];
        if (!leaves_for_hosts) {
            // It keeps its label.
        } else if (form == IPV4_GROUP) {
            hdr.ethernet.dst = fabric_ipv4_group_mac(hdr.ipv4.dst);
        } else if (form == IPV6_GROUP) {
            hdr.ethernet.dst = fabric_ipv6_group_mac(hdr.ipv6.dst);
        } else if (form == OTHER_GROUP) {
            hdr.ethernet.dst = hdr.group_mac.mac;
            hdr.group_mac.setInvalid();
        } else {
            hdr.ethernet.dst = BROADCAST_MAC;
        }
    }
}
