// Sends a frame to the controller, within its port's allowance. First packets have an allowance of their own, so
// that a storm of ARP or broadcasts does not use it up.

@name(".FabricIngress.punt.packet_meter") meter(PORTS, MeterType.packets) packet_meter;
@name(".FabricIngress.punt.query_meter") meter(PORTS, MeterType.packets) query_meter;

control Punt(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        bit<2> colour;
        if (meta.prefix != 0 && !hdr.arp.isValid()) {  // it has been through classification, here or before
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

// The frame itself goes on.
control CopyToController(inout metadata_t meta) {
    apply {
        bit<2> colour;
        query_meter.execute_meter((bit<32>) meta.port, colour);
        if (colour != V1MODEL_METER_COLOR_RED) {
            clone_preserving_field_list(CloneType.I2E, CONTROLLER_SESSION, KEEP_ARRIVAL);
        }
    }
}
