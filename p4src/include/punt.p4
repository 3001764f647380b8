// Sends a frame to the controller, within its port's allowance. First packets have an allowance of their own, so
// that a storm of ARP or broadcasts does not use it up.

control Punt(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    meter(PORTS, MeterType.packets) packet_meter;
    meter(PORTS, MeterType.packets) query_meter;

    apply {
        bit<2> colour;
        if (hdr.ipv4.isValid() && hdr.ethernet.dst[40:40] == 0) {
            packet_meter.execute_meter((bit<32>) meta.port, colour);
        } else {
            query_meter.execute_meter((bit<32>) meta.port, colour);
        }
        if (colour == V1MODEL_METER_COLOR_RED) {
            meta.next = Next.DROP;
            meta.reason = Reason.PUNT_LIMIT;
        } else {
            std.egress_spec = CPU_PORT;
        }
    }
}
