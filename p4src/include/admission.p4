// Decides what a frame is and whether its port may send it. Only links and the controller are trusted.

const bit<32> NON_TCP_CELLS = 16384;

control Admission(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    bit<2> colour = 0;
    bool limited = false;

    action link() {
        meta.from_link = true;
    }

    table ports {
        key = { meta.port: exact @name("port"); }
        actions = { link; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PORTS;
    }

    direct_counter(CounterType.packets_and_bytes) flow_counter;
    direct_meter<bit<2>>(MeterType.bytes) flow_meter;

    action admit() {
        flow_meter.read(colour);
    }

    // The meter enforces the limit. `kbps` records it, for whoever reads the table.
    @noWarn("unused")
    action throttle(bit<32> kbps) {
        flow_meter.read(colour);
        limited = true;
    }

    // A flow at its first switch. A host that moves or changes its MAC misses, and so the controller hears of it.
    table sources {
        key = {
            meta.src: exact @name("src");
            meta.dst: exact @name("dst");
            meta.port: exact @name("port");
            hdr.ethernet.src: exact @name("mac");
        }
        actions = { admit; throttle; @defaultonly NoAction; }
        const default_action = NoAction;
        counters = flow_counter;
        meters = flow_meter;
        size = 16384;
    }

    // Lets the controller tell TCP, which takes what room there is, from traffic that does not give way.
    counter(NON_TCP_CELLS, CounterType.bytes) non_tcp_bytes;

    action count_non_tcp() {
        bit<32> cell;
        hash(cell, HashAlgorithm.crc32, 32w0, { meta.src, meta.dst }, NON_TCP_CELLS);
        non_tcp_bytes.count(cell);
    }

    action refuse(Reason reason) {
        meta.next = Next.DROP;
        meta.reason = reason;
    }

    apply {
        if (std.instance_type != RESUBMITTED) {
            meta.port = (port_t) std.ingress_port;
        }
        if (hdr.packet_out.isValid() && hdr.packet_out.how == Out.SEND) {
            std.egress_spec = (bit<9>) hdr.packet_out.port;
            hdr.packet_out.setInvalid();
            return;
        }
        hdr.packet_out.setInvalid();
        ports.apply();

        bool entering = false;
        if (std.parser_error != error.NoError) {
            refuse(Reason.MALFORMED);
        } else if (hdr.ipv4.isValid()) {
            meta.src = hdr.ipv4.src;
            meta.dst = hdr.ipv4.dst;
            if (meta.from_link) {
                meta.tag = hdr.ethernet.dst[15:0];
                meta.next = Next.QUEUE;
            } else {
                entering = true;
            }
        } else if (hdr.arp.isValid() && hdr.arp.kinds == ARP_FOR_IPV4 && hdr.ethernet.dst[40:40] == 0) {
            // A host checks its neighbours by unicast, and stops sending to one that does not answer. So that an
            // installed flow needs no controller, this takes the flow's rules. It is never held.
            meta.src = hdr.arp.sender;
            meta.dst = hdr.arp.target;
            meta.next = Next.PUNT;
            if (meta.from_link) {
                if (hdr.ethernet.dst[47:16] == TAG_PREFIX) {
                    meta.tag = hdr.ethernet.dst[15:0];
                    meta.next = Next.FORWARD;
                }
            } else if (hdr.ethernet.dst != FABRIC_MAC) {
                entering = true;
            } else if (hdr.arp.operation == ARP_REQUEST) {
                meta.next = Next.GATEWAY;
            }
        } else if (hdr.signal.isValid()) {
            bool trusted = meta.from_link || std.ingress_port == CPU_PORT;
            if (hdr.signal.kind == Signal.PROBE) {
                meta.next = Next.PUNT;
            } else if (hdr.signal.kind == Signal.MARKER && trusted
                       || hdr.signal.kind == Signal.TOKEN && std.instance_type == RECIRCULATED) {
                meta.src = hdr.marker.src;
                meta.dst = hdr.marker.dst;
                meta.tag = hdr.ethernet.dst[15:0];
                meta.next = hdr.marker.hops == 0 ? Next.QUEUE : Next.FORWARD;
            } else if (!(hdr.beat.isValid() && trusted)) {
                refuse(Reason.FORGED);
            }
        } else if (hdr.arp.isValid() || hdr.ethernet.dst == BROADCAST_MAC && hdr.ethernet.ether_type != ETHER_VLAN) {
            meta.next = Next.PUNT;
        } else {
            refuse(Reason.NOT_CARRIED);
        }

        if (entering) {
            if (!sources.apply().hit) {
                meta.next = Next.PUNT;
                return;
            }
            if (!hdr.ipv4.isValid() || hdr.ipv4.protocol != PROTOCOL_TCP) {
                count_non_tcp();
            }
            if (!(limited && colour == V1MODEL_METER_COLOR_RED)) {
                meta.next = Next.FORWARD;
            } else if (hdr.ipv4.isValid()) {  // ARP over the limit still goes to the controller
                refuse(Reason.THROTTLED);
            }
        }
    }
}
