// The two ways out that lead to no neighbour: being dropped, and being sent to the controller ("punted").

@name(".FabricIngress.drops") counter(DROP_REASONS, CounterType.packets) drops;

// p4c fails on a bare `exit` in a control that is used in several places.
action fabric_exit() {
    exit;
}

// Counts the frame and ends it. A bare mark_to_drop is used only for a frame that has done its job, such as a beat.
control FabricDrop(inout standard_metadata_t std, in Reason reason) {
    apply {
        drops.count((bit<32>) (bit<4>) reason);
        mark_to_drop(std);
        fabric_exit();
    }
}

// Each port has two allowances, so that a storm of ARP or broadcasts does not use up that of flows' first packets.
@name(".FabricIngress.punt.packet_meter") meter(PORTS, MeterType.packets) packet_meter;
@name(".FabricIngress.punt.query_meter") meter(PORTS, MeterType.packets) query_meter;

// Sends the frame to the controller, and ends it.
control Punt(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (FABRIC_HAS_HOOKS && meta.entered != 0 && !meta.hooked) {
            FabricDrop.apply(std, Reason.NOT_CARRIED);  // it has just come from there
        }
        bit<2> colour;
        if (meta.prefix != 0 && !hdr.arp.isValid()) {
            packet_meter.execute_meter((bit<32>) meta.port, colour);
        } else {
            query_meter.execute_meter((bit<32>) meta.port, colour);
        }
        if (colour == V1MODEL_METER_COLOR_RED) {
            FabricDrop.apply(std, Reason.PUNT_LIMIT);
        }
        std.egress_spec = CPU_PORT;
        fabric_exit();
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

// In egress: tells the controller by which port the frame came.
control FabricPacketIn(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == CPU_PORT) {
            hdr.packet_in.setValid();
            hdr.packet_in.port = meta.port;
            if (std.instance_type == CLONED && hdr.arp.isValid()) {
                hdr.ethernet.dst = FABRIC_MAC;  // which tells the controller that it is a copy, and not to pass it on
            }
        }
    }
}

// BMv2 stops forwarding while a packet-in waits for a controller that does not read. So each packet-in uses up credit,
// and the controller returns that as it reads. A unit is 256 bytes, or a part of that.
const bit<48> CREDIT_FOR_SIGNALS = 256;  // what these may overdraw, so that a flood does not keep them back

register<bit<48>>(1) credit_spent;  // egress writes this one,
register<bit<48>>(1) credit_limit;  // and ingress this; 0 is no limit, for a client that knows nothing of credit

control GrantCredit(in credit_h credit) {
    apply {
        bit<48> spent;
        bit<48> limit;
        credit_spent.read(spent, 0);
        credit_limit.read(limit, 0);
        limit = limit + (bit<48>) credit.units;
        if (limit > spent + (bit<48>) credit.most) {
            limit = spent + (bit<48>) credit.most;
        }
        credit_limit.write(0, limit);
    }
}

control SpendCredit(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == CPU_PORT) {
            bit<48> spent;
            bit<48> limit;
            credit_spent.read(spent, 0);
            credit_limit.read(limit, 0);
            spent = spent + 1;
            if (!hdr.marker.isValid() && !hdr.hello.isValid()) {  // those are short, whatever their length on arrival
                spent = spent + (bit<48>) (std.packet_length >> 8);
            }
            bool is_signal = hdr.ethernet.isValid() && hdr.ethernet.ether_type == ETHER_SIGNAL
                             && hdr.ethernet.dst[47:24] == FABRIC_MAC[47:24];
            if (limit != 0 && spent > limit + (is_signal ? CREDIT_FOR_SIGNALS : 0)) {
                FabricDrop.apply(std, Reason.NO_CREDIT);
            }
            credit_spent.write(0, spent);
        }
    }
}
