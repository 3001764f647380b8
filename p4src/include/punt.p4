// Sends a frame to the controller, within its port's allowance. First packets have an allowance of their own, so
// that a storm of ARP or broadcasts does not use it up.

@name(".FabricIngress.punt.packet_meter") meter(PORTS, MeterType.packets) packet_meter;
@name(".FabricIngress.punt.query_meter") meter(PORTS, MeterType.packets) query_meter;

control Punt(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        SET_INDEX(meta.port);
        if (meta.prefix != 0 && !hdr.arp.isValid()) {  // it has been through classification, here or before
            packet_meter.execute_meter(meta.index, meta.colour);
        } else {
            query_meter.execute_meter(meta.index, meta.colour);
        }
        if (meta.colour == V1MODEL_METER_COLOR_RED) {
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
        SET_INDEX(meta.port);
        query_meter.execute_meter(meta.index, meta.colour);
        if (meta.colour != V1MODEL_METER_COLOR_RED) {
            clone_preserving_field_list(CloneType.I2E, CONTROLLER_SESSION, KEEP_ARRIVAL);
        }
    }
}

// BMv2 stops forwarding while a packet-in waits for a controller that does not read. So each packet-in uses up credit,
// and the controller returns that as it reads. A unit is 256 bytes, or a part of that.
const bit<48> CREDIT_FOR_SIGNALS = 256;  // what these may overdraw, so that a flood does not keep them back

register<bit<48>>(1) credit_spent;  // egress writes this one,
register<bit<48>>(1) credit_limit;  // and ingress this; 0 is no limit, for a client that knows nothing of credit

control GrantCredit(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        credit_spent.read(meta.scratch.spent, 0);
        credit_limit.read(meta.scratch.limit, 0);
        meta.scratch.limit = meta.scratch.limit + (bit<48>) hdr.credit.units;
        meta.scratch.spent = meta.scratch.spent + (bit<48>) hdr.credit.most;
        if (meta.scratch.limit > meta.scratch.spent) {
            meta.scratch.limit = meta.scratch.spent;
        }
        credit_limit.write(0, meta.scratch.limit);
        meta.next = Next.DONE;
        mark_to_drop(std);
    }
}

control SpendCredit(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == CPU_PORT && std.egress_spec != DROP_PORT) {
            meta.scratch.setValid();
            credit_spent.read(meta.scratch.spent, 0);
            credit_limit.read(meta.scratch.limit, 0);
            bool short = hdr.marker.isValid() || hdr.hello.isValid();  // whatever their length on arrival
            bool signal = hdr.ethernet.isValid() && hdr.ethernet.ether_type == ETHER_SIGNAL
                          && hdr.ethernet.dst[47:24] == FABRIC_MAC[47:24];
            meta.scratch.spent = meta.scratch.spent + 1 + (short ? 0 : (bit<48>) (std.packet_length >> 8));
            if (meta.scratch.limit == 0
                || meta.scratch.spent <= meta.scratch.limit + (signal ? CREDIT_FOR_SIGNALS : 0)) {
                credit_spent.write(0, meta.scratch.spent);
            } else {
                mark_to_drop(std);
                drops.count((bit<32>) (bit<4>) Reason.NO_CREDIT);
            }
            meta.scratch.setInvalid();
        }
    }
}
