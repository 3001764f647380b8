// Reads the label that a frame's MACs hold. Ingress believes it only of a frame from a link.
parser FabricLabelParser(in ethernet_h ethernet, inout metadata_t meta) {
    state start {
        meta.dst = ethernet.dst[31:0];
        meta.tag = ethernet.src[47:32];
        meta.src = ethernet.src[31:0];
        transition accept;
    }
}

parser FabricParser(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    // Where it comes from. This does not ask instance_type, which is stale when BMv2 parses a clone.

    state start {
        transition select(std.ingress_port) {
            0: second_pass;
            CPU_PORT: from_cpu;
            default: from_port;
        }
    }

    state from_port {
        meta.port = (port_t) std.ingress_port;
        transition ethernet;
    }

    state second_pass {
        std.ingress_global_timestamp = meta.arrived_at;
        transition select(meta.to_park) {
            true: to_park;
            false: ethernet;
        }
    }

    state to_park {
        packet.extract(hdr.ethernet);
        meta.prefix = hdr.ethernet.dst[47:32];
        FabricLabelParser.apply(hdr.ethernet, meta);
        FabricBodyParser.apply(packet, hdr.body, std.packet_length - ETHERNET_BYTES);
        transition accept;
    }

    // A clone is parsed with the port by which its original first came. So a token, or a user's clone of a released
    // packet, can come here with no header of the controller's. No such header starts as their MACs do.
    state from_cpu {
        meta.port = (port_t) CPU_PORT;
        transition select(packet.lookahead<bit<8>>()) {
            MARKER_PREFIX[31:24]: ethernet;
            LABEL_PREFIX[15:8]: ethernet;
            FABRIC_BROADCAST_PREFIX[15:8]: ethernet;
            default: controller_header;
        }
    }

    state controller_header {
        packet.extract(hdr.packet_out);
        transition select(hdr.packet_out.how) {
            Out.INJECT: ethernet;
            Out.ENTER: ethernet;
            Out.FLOOD: ethernet;
            Out.WINDOW_UPDATE: window_update;
            default: sent;
        }
    }

    state window_update {
        packet.extract(hdr.window_update);
        transition accept;
    }

    // Its MACs are needed because a marker that the controller puts on a link may have to take the bypass.
    state sent {
        meta.sent = true;
        packet.extract(hdr.ethernet);
        transition accept;
    }

    // What kind of frame it is

    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.dst, hdr.ethernet.ether_type) {
            (LABEL_PREFIX ++ 32w0 &&& 0xffff00000000, _): unicast_label;
            (FABRIC_BROADCAST_PREFIX ++ 32w0 &&& 0xffff00000000, _): broadcast_label;
            (FABRIC_MAC &&& 0xffffff000000, ETHER_SIGNAL): signal;
            (GROUP_PREFIX ++ OTHER_GROUP ++ 24w0 &&& 0xffffff000000, _): group_mac;
            (HELLO_MAC &&& 0xff00ffffffff, ETHER_SIGNAL): hello;
            default: contents;
        }
    }

    state unicast_label {
        meta.prefix = LABEL_PREFIX;
        transition label;
    }

    state broadcast_label {
        meta.prefix = FABRIC_BROADCAST_PREFIX;
        transition label;
    }

    state label {
        FabricLabelParser.apply(hdr.ethernet, meta);
        transition behind_label;
    }

    state group_mac {
        packet.extract(hdr.group_mac);
        transition behind_label;
    }

    // Only hooks care what a frame carries once it has a label.
#ifdef HOOKS
    state behind_label { transition contents; }
#else
    state behind_label { transition accept; }
#endif

    // What a host's frame carries

    state contents {
        transition select(hdr.ethernet.ether_type) {
            ETHER_IPV4: ipv4;
            ETHER_IPV6: ipv6;
            ETHER_ARP: arp;
            ETHER_VLAN: vlan;
            ETHER_OUTER_VLAN: vlan;
            default: accept;
        }
    }

    state vlan {
        packet.extract(hdr.vlan);
        meta.vlan = hdr.vlan.id;
        transition select(hdr.vlan.ether_type) {
            ETHER_IPV4: ipv4;
            ETHER_IPV6: ipv6;
            ETHER_VLAN: inner_vlan;
            default: accept;
        }
    }

    state inner_vlan {
        packet.extract(hdr.inner_vlan);
        transition select(hdr.inner_vlan.ether_type) {
            ETHER_IPV4: ipv4;
            ETHER_IPV6: ipv6;
            default: accept;
        }
    }

    // No fragment counts as having ports, so that all fragments of a datagram stay in one flow.
    state ipv4 {
        packet.extract(hdr.ipv4);
        meta.ip_version = 4;
        meta.dscp = hdr.ipv4.tos[7:2];
        meta.protocol = hdr.ipv4.protocol;
        transition select(hdr.ipv4.ihl, hdr.ipv4.flags, hdr.ipv4.offset) {
            (5, 0 &&& 1, 0): ports;
            (6 .. 15, 0 &&& 1, 0): ipv4_options;
            default: accept;
        }
    }

    state ipv4_options {
        packet.extract(hdr.ipv4_options, ((bit<32>) hdr.ipv4.ihl - 5) * 32);
        transition ports;
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        meta.ip_version = 6;
        meta.dscp = hdr.ipv6.traffic_class[7:2];
        meta.protocol = hdr.ipv6.next_header;
        transition ports;
    }

    state ports {
        bit<32> both = packet.lookahead<bit<32>>();
        meta.src_port = both[31:16];
        meta.dst_port = both[15:0];
        transition accept;
    }

    state arp {
        packet.extract(hdr.arp);
        transition accept;
    }

    // The fabric's own frames

    state signal {
        packet.extract(hdr.signal);
        transition select(hdr.signal.kind) {
            Signal.HEARTBEAT: heartbeat;
            Signal.MARKER: marker;
            Signal.TOKEN: token;
            Signal.OWN_TOKEN: token;
            default: accept;
        }
    }

    state hello {
        packet.extract(hdr.hello);
        transition accept;
    }

    state heartbeat {
        packet.extract(hdr.heartbeat);
        transition accept;
    }

    state marker {
        packet.extract(hdr.marker);
        transition select(hdr.marker.hops) {
            0: padding;
            default: accept;
        }
    }

    state padding {
        packet.advance(MARKER_PADDING_BITS);
        transition accept;
    }

    state token {
        packet.extract(hdr.marker);
        transition accept;
    }
}

control FabricDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}
