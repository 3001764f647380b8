// The first switch decides which flow a frame belongs to, and so its label. A label is a pair of numbers, one for
// each end. Nothing after this control looks at what a frame carries.

const bit<32> NON_TCP_CELLS = 16384;

control Classification(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    CopyToController() copy;

    action from_host(number_t src) {
        meta.src = src;
    }

    table src_macs {
        key = { hdr.ethernet.src: exact @name("mac"); }
        actions = { from_host; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 4096;
    }

    action to_host(number_t dst) {
        meta.dst = dst;
    }

    // What is sent to a gateway, or in a broadcast frame, goes to the host that has its IPv4 destination.
    action to_gateway() {
        meta.dst = hdr.ipv4.isValid() && !hdr.vlan.isValid() ? hdr.ipv4.dst : 0;
    }

    table dst_macs {
        key = { hdr.ethernet.dst: exact @name("mac"); }
        actions = { to_host; to_gateway; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 16384;
    }

    action split(number_t src) {
        meta.src = src;
    }

    // A class of traffic between two hosts is a flow of its own, whose label has another source.
    table classes {
        key = {
            meta.src: exact @name("src");
            meta.dst: exact @name("dst");
            meta.vlan: optional @name("vlan");
            meta.ip_version: optional @name("ip_version");
            meta.dscp: optional @name("dscp");
            meta.protocol: optional @name("protocol");
            meta.src_port: optional @name("src_port");
            meta.dst_port: optional @name("dst_port");
        }
        actions = { split; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 4096;
    }

    direct_counter(CounterType.packets_and_bytes) flow_counter;
    direct_meter<bit<2>>(MeterType.bytes) flow_meter;
    // Lets the controller tell TCP, which takes what room there is, from traffic that does not give way.
    counter(NON_TCP_CELLS, CounterType.bytes) non_tcp_bytes;

    action admit() {
        flow_meter.read(meta.colour);
    }

    // The meter enforces the limit. `kbps` records it, for whoever reads the table.
    @noWarn("unused")
    action throttle(bit<32> kbps) {
        flow_meter.read(meta.colour);
    }

    // A host that moves misses here, and so the controller hears of it.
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

    apply {
        if (meta.group.isValid()) {
            return;
        }
        // Whatever the parser took for a label came from a host, and counts for nothing.
        if (meta.prefix != 0) {
            meta.src = 0;
            meta.dst = 0;
            meta.tag = 0;
        }
        if (hdr.ethernet.dst == BROADCAST_MAC) {
            meta.prefix = FABRIC_BROADCAST_PREFIX;
        } else {
            meta.prefix = LABEL_PREFIX;
        }

        src_macs.apply();
        dst_macs.apply();
        classes.apply();
        switch (sources.apply().action_run) {
            admit: {}
            throttle: {
                if (meta.colour == V1MODEL_METER_COLOR_RED && hdr.arp.isValid()) {
                    Punt.apply(hdr, meta, std);
                } else if (meta.colour == V1MODEL_METER_COLOR_RED) {
                    FabricDrop.apply(std, Reason.THROTTLED);
                }
            }
            default: {
                Punt.apply(hdr, meta, std);
            }
        }

        if (meta.protocol != TCP) {
            bit<32> cell;
            hash(cell, HashAlgorithm.crc32, 32w0, { meta.src, meta.dst }, NON_TCP_CELLS);
            non_tcp_bytes.count(cell);
            if (hdr.arp.isValid() && hdr.arp.operation == ARP_REPLY && hdr.arp.sender != meta.src) {
                copy.apply(meta);  // the host has a further address, which the controller may be looking for
            }
        }
    }
}
