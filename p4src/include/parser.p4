parser FabricParser(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        transition select(std.ingress_port) {
            CPU_PORT: from_cpu;
            default: ethernet;
        }
    }

    // BMv2 parses the clone of a token with the port by which its marker first came, which may be the CPU port.
    state from_cpu {
        transition select(packet.lookahead<bit<8>>()) {
            0xff: ethernet;
            default: controller_header;
        }
    }

    state controller_header {
        packet.extract(hdr.packet_out);
        transition select(hdr.packet_out.how) {
            Out.INJECT: ethernet;
            default: accept;
        }
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHER_IPV4: ipv4;
            ETHER_ARP: arp;
            ETHER_SIGNAL: signal;
            default: accept;
        }
    }

    state arp {
        packet.extract(hdr.arp);
        transition accept;
    }

    state signal {
        packet.extract(hdr.signal);
        transition select(hdr.signal.kind) {
            Signal.BEAT: beat;
            Signal.MARKER: marker;
            Signal.TOKEN: token;
            default: accept;
        }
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

    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(std.instance_type) {
            RESUBMITTED: body;
            default: accept;
        }
    }

    state body {
        transition select(meta.body_bytes[10:8]) {
            5: block5;
            4: block4;
            3: block3;
            2: block2;
            1: block1;
            default: piece128;
        }
    }

#define BLOCK_STATE(N, NEXT) state block##N { packet.extract(hdr.block##N); transition NEXT; }
    BLOCK_STATE(5, block4)
    BLOCK_STATE(4, block3)
    BLOCK_STATE(3, block2)
    BLOCK_STATE(2, block1)
    BLOCK_STATE(1, piece128)

#define PIECE_STATES(BYTES, BIT, NEXT) \
    state piece##BYTES { transition select(meta.body_bytes[BIT:BIT]) { 1: take##BYTES; default: NEXT; } } \
    state take##BYTES { packet.extract(hdr.piece##BYTES); transition NEXT; }
    PIECE_STATES(128, 7, piece64)
    PIECE_STATES(64, 6, piece32)
    PIECE_STATES(32, 5, piece16)
    PIECE_STATES(16, 4, piece8)
    PIECE_STATES(8, 3, piece4)
    PIECE_STATES(4, 2, piece2)
    PIECE_STATES(2, 1, piece1)
    PIECE_STATES(1, 0, accept)
}

control FabricDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}
