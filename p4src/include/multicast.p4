// Frames to a group follow a spanning tree. Between switches their destination MAC is a label: a prefix, the form of
// the MAC that it replaced, and the tree's stamp. They cross only links of that tree, and never turn back.

const bit<8> EVERYONE = 0;  // forms: the broadcast MAC,
const bit<8> IPV4_GROUP = 1;  // the MAC that follows from the packet's IP destination,
const bit<8> IPV6_GROUP = 2;  // or OTHER_GROUP: any other, which travels behind the Ethernet header

const bit<16> FLOOD_GROUP = 0x6000;
const bit<8> HOP_BY_HOP = 0;  // the header that every MLD message starts with
const bit<8> IGMP = 2;
const bit<32> LARGEST_FRAME_WITH_ROOM = 1514 - 6;

#define LABEL_FORM hdr.ethernet.dst[31:24]
#define LABEL_STAMP hdr.ethernet.dst[23:0]
#define MAC_OF_IPV4_GROUP (24w0x01005e ++ 1w0 ++ hdr.ipv4.dst[22:0])
#define MAC_OF_IPV6_GROUP (16w0x3333 ++ hdr.ipv6.dst[31:0])

control MulticastIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    meter(PORTS, MeterType.packets) storm_meter;

    action set_out(bit<24> tree) {
        meta.scratch.stamp = tree;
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
            meta.scratch.stamp: exact @name("tree");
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
        key = { meta.scratch.group: exact @name("group"); }
        actions = { copy_to; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 2048;
    }

    // Multicast routers also get the groups that nobody has joined.
    table routers {
        key = { meta.scratch.form: exact @name("family"); }
        actions = { copy_to; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 2;
    }

    action discard(Reason reason) {
        meta.next = Next.DROP;
        meta.reason = reason;
    }

    apply {
        meta.next = Next.DONE;
        meta.scratch.form = EVERYONE;
        meta.scratch.group = 0;  // stays 0 for a frame that is for every host
        bool labelled = hdr.ethernet.dst[47:32] == GROUP_PREFIX;
        if (meta.from_link) {
            meta.scratch.stamp = LABEL_STAMP;
            meta.scratch.form = LABEL_FORM;
            if (!labelled) {
                discard(Reason.OFF_TREE);
            } else if (inlets.apply().miss) {
                discard(Reason.OFF_TREE);
            }
        } else if (labelled) {
            discard(Reason.FORGED);
        } else if (hdr.ethernet.dst[47:4] == 0x0180c200000 && hdr.ethernet.dst[3:0] != 0) {
            discard(Reason.NOT_CARRIED);  // pause frames, LACP and LLDP are for one link, and no bridge passes them on
        } else if ((hdr.ipv4.isValid() && meta.protocol == IGMP || hdr.ipv6.isValid() && meta.protocol == HOP_BY_HOP)
                   WITH_HOOKS(&& meta.entered == 0)) {
            meta.next = Next.PUNT;
        } else if (group_sources.apply().miss) {
            meta.next = Next.PUNT;
        } else if (hdr.ipv4.isValid() && hdr.ethernet.dst == MAC_OF_IPV4_GROUP) {
            meta.scratch.form = IPV4_GROUP;
        } else if (hdr.ipv6.isValid() && hdr.ethernet.dst == MAC_OF_IPV6_GROUP) {
            meta.scratch.form = IPV6_GROUP;
        } else if (hdr.ethernet.dst != BROADCAST_MAC) {
            meta.scratch.form = OTHER_GROUP;
            if (std.packet_length > LARGEST_FRAME_WITH_ROOM WITH_HOOKS(&& meta.entered == 0)) {
                meta.next = Next.PUNT;
            }
        }

        if (meta.next == Next.DONE) {
            // Link-local groups need no joining.
            if (meta.scratch.form == IPV4_GROUP && hdr.ipv4.dst[31:28] == 0xe && hdr.ipv4.dst[27:8] != 0) {
                meta.scratch.group = (bit<128>) hdr.ipv4.dst;
            } else if (meta.scratch.form == IPV6_GROUP && hdr.ipv6.dst[127:120] == 0xff && hdr.ipv6.dst[115:112] > 2) {
                meta.scratch.group = hdr.ipv6.dst;
            }

            if (meta.scratch.group == 0) {
                std.mcast_grp = FLOOD_GROUP;
                if (!meta.from_link) {
                    SET_INDEX(meta.port);
                    storm_meter.execute_meter(meta.index, meta.colour);
                    if (meta.colour == V1MODEL_METER_COLOR_RED) {
                        discard(Reason.STORM_LIMIT);
                    }
                }
            } else if (members.apply().miss) {
                if (routers.apply().miss) {
                    discard(Reason.NO_MEMBERS);
                }
            }

            if (!meta.from_link) {
                if (meta.scratch.form == OTHER_GROUP) {
                    hdr.group_mac = { hdr.ethernet.dst };
                }
                hdr.ethernet.dst = GROUP_PREFIX ++ meta.scratch.form ++ meta.scratch.stamp;
            }
        }
    }
}

// For each copy of such a frame.
control MulticastEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    meter(1, MeterType.packets) copy_meter;

    action to_link() {}

    action to_edge() {
        meta.scratch.leaving = true;
    }

    // While the tree changes, a multicast group has the ports of the old tree and the new.
    table outlets {
        key = {
            meta.scratch.stamp: exact @name("tree");
            meta.scratch.port: exact @name("port");
        }
        actions = { to_link; to_edge; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 1024;
    }

    apply {
        meta.scratch.leaving = false;
        meta.scratch.stamp = LABEL_STAMP;
        meta.scratch.form = LABEL_FORM;
        meta.scratch.port = (port_t) std.egress_port;
        if (std.egress_port == CPU_PORT) {
            // The controller hands it on to the ports that may yet turn out to be links.
            copy_meter.execute_meter(0, meta.colour);
            if (meta.colour == V1MODEL_METER_COLOR_RED) {
                drops.count((bit<32>) (bit<4>) Reason.STORM_LIMIT);
                mark_to_drop(std);
            }
            meta.port = meta.scratch.port;
            meta.scratch.leaving = true;
        } else if (meta.scratch.port == meta.port) {
            mark_to_drop(std);
        } else if (outlets.apply().miss) {
            mark_to_drop(std);
        }

        if (meta.scratch.leaving) {
            if (meta.scratch.form == IPV4_GROUP) {
                hdr.ethernet.dst = MAC_OF_IPV4_GROUP;
            } else if (meta.scratch.form == IPV6_GROUP) {
                hdr.ethernet.dst = MAC_OF_IPV6_GROUP;
            } else if (meta.scratch.form == OTHER_GROUP) {
                hdr.ethernet.dst = hdr.group_mac.mac;
                hdr.group_mac.setInvalid();
            } else {
                hdr.ethernet.dst = BROADCAST_MAC;
            }
        }
    }
}
