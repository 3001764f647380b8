parser FabricParser(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    // A resubmitted or recirculated packet has lost its port, and brings it in `meta`.
    state start {
        transition select(std.instance_type, std.ingress_port) {
            (_, CPU_PORT): from_cpu;  // first, because BMv2 parses a clone with a stale instance_type
            (RECIRCULATED &&& ~(RESUBMITTED ^ RECIRCULATED), _): ethernet;
            default: from_port;
        }
    }

    state from_port {
        meta.port = (port_t) std.ingress_port;
        meta.link = (bit<32>) std.ingress_port;
        transition ethernet;
    }

    // BMv2 parses the clone of a token with the port by which its marker first came, which may be the CPU port.
    state from_cpu {
        meta.port = (port_t) CPU_PORT;
        transition select(packet.lookahead<bit<8>>()) {
            MARKER_PREFIX[31:24]: ethernet;
            WITH_HOOKS(LABEL_PREFIX[15:8] &&& 0xfb: ethernet;)  // likewise a user's clone of a released packet
            default: controller_header;
        }
    }

    state controller_header {
        packet.extract(hdr.packet_out);
        transition select(hdr.packet_out.how) {
            Out.INJECT: ethernet;
            Out.CREDIT: credit;
            WITH_HOOKS(Out.ENTER: ethernet; Out.FLOOD: ethernet;)
            default: sent;
        }
    }

    state credit {
        packet.extract(hdr.credit);
        transition accept;
    }

    // A marker that the controller puts on a link may have to take the bypass.
    state sent {
        WITH_HOOKS(meta.sent = true;)
        packet.extract(hdr.ethernet);
        transition accept;
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.dst, hdr.ethernet.ether_type) {
            (LABEL_PREFIX ++ 32w0 &&& ~(16w1 << BROADCAST_BIT) ++ 32w0, _): label;
            (FABRIC_MAC &&& 0xffffff000000, ETHER_SIGNAL): signal;
            (GROUP_PREFIX ++ OTHER_GROUP ++ 24w0 &&& 0xffffff000000, _): group_mac;
            (HELLO_MAC &&& 0xff00ffffffff, ETHER_SIGNAL): hello;
            (_, ETHER_IPV4): untagged_ipv4;
            (_, ETHER_IPV6): ipv6;
            (_, ETHER_ARP): arp;
            (_, ETHER_VLAN): vlan;
            (_, ETHER_OUTER_VLAN): vlan;
            default: accept;
        }
    }

    // Ingress believes this only of a frame from a link.
    state label {
        meta.prefix = hdr.ethernet.dst[47:32];
        meta.dst = hdr.ethernet.dst[31:0];
        meta.tag = hdr.ethernet.src[47:32];
        meta.src = hdr.ethernet.src[31:0];
        meta.next = Next.FORWARD;
        transition select(std.instance_type) {
            RESUBMITTED: body;
#ifndef HOOKS
            default: accept;
#else
            default: behind_label;
        }
    }

    state behind_label {
        transition select(hdr.ethernet.ether_type) {
            ETHER_IPV4: ipv4;
            ETHER_IPV6: ipv6;
            ETHER_ARP: arp;
            ETHER_VLAN: vlan;
            ETHER_OUTER_VLAN: vlan;
            default: accept;
#endif
        }
    }

    state group_mac {
        packet.extract(hdr.group_mac);
#ifdef HOOKS
        transition behind_label;
#else
        transition accept;
#endif
    }

    // What a host's frame carries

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

    state untagged_ipv4 {
        packet.extract(hdr.ipv4);
        meta.routed_to = hdr.ipv4.dst;
        transition after_ipv4;
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        transition after_ipv4;
    }

    // No fragment counts as having ports, so that all fragments of a datagram stay in one flow.
    state after_ipv4 {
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
            Signal.BEAT: beat;
            Signal.MARKER: marker;
            Signal.TOKEN: token;
            default: accept;
        }
    }

    state hello {
        packet.extract(hdr.hello);
        transition accept;
    }

    state beat {
        packet.extract(hdr.beat);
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

    // A packet that is being parked

    state body {
        transition select(meta.body_bytes) {
            0x600 &&& 0x700: block6;
            0x500 &&& 0x700: block5;
            0x400 &&& 0x700: block4;
            0x300 &&& 0x700: block3;
            0x200 &&& 0x700: block2;
            0x100 &&& 0x700: block1;
            default: piece128;
        }
    }

#define BLOCK_STATE(N, NEXT) state block##N { packet.extract(hdr.block##N); transition NEXT; }
    BLOCK_STATE(6, block5)
    BLOCK_STATE(5, block4)
    BLOCK_STATE(4, block3)
    BLOCK_STATE(3, block2)
    BLOCK_STATE(2, block1)
    BLOCK_STATE(1, piece128)

#define PIECE_STATES(BYTES, NEXT) \
    state piece##BYTES { transition select(meta.body_bytes) { BYTES &&& BYTES: take##BYTES; default: NEXT; } } \
    state take##BYTES { packet.extract(hdr.piece##BYTES); transition NEXT; }
    PIECE_STATES(128, piece64)
    PIECE_STATES(64, piece32)
    PIECE_STATES(32, piece16)
    PIECE_STATES(16, piece8)
    PIECE_STATES(8, piece4)
    PIECE_STATES(4, piece2)
    PIECE_STATES(2, piece1)
    PIECE_STATES(1, accept)
}

control FabricDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}
