// The two ways out that lead to no neighbour: being dropped, and being sent to the controller ("punted").

@name(".FabricIngress.drops") counter(DROP_REASONS, CounterType.packets) drops;

// p4c fails on a bare `exit` in a control that is used in several places.
action fabric_exit() {
    exit;
}

// Counts the frame and ends it. A bare mark_to_drop is only for a frame that has done its job, such as a heartbeat.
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

// BMv2 stops forwarding while a packet-in waits for a controller that does not read. So packet-ins have a window, like
// TCP's. Each one uses up a unit of it for every 256 bytes or less, and the controller moves its end on as it reads.
// The P4Info and the drop reason call this window credit.
const bit<48> FABRIC_WINDOW_FOR_SIGNALS = 256;  // how far signals may exceed it, so that a flood does not block them

// Egress writes the first, and ingress the second. An end of 0 is no limit, for a client that sends no window updates.
@name(".credit_spent") register<bit<48>>(1) fabric_window_used;
@name(".credit_limit") register<bit<48>>(1) fabric_window_end;

control FabricWindowUpdate(in fabric_window_update_h update) {
    apply {
        bit<48> used;
        bit<48> end;
        fabric_window_used.read(used, 0);
        fabric_window_end.read(end, 0);
        end = end + (bit<48>) update.units;
        if (end > used + (bit<48>) update.most) {
            end = used + (bit<48>) update.most;
        }
        fabric_window_end.write(0, end);
    }
}

control FabricPacketInWindow(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == CPU_PORT) {
            bit<48> used;
            bit<48> end;
            fabric_window_used.read(used, 0);
            fabric_window_end.read(end, 0);
            used = used + 1;
            if (!hdr.marker.isValid() && !hdr.hello.isValid()) {  // those are short, whatever their length on arrival
                used = used + (bit<48>) (std.packet_length >> 8);
            }
            bool is_signal = hdr.ethernet.isValid() && hdr.ethernet.ether_type == ETHER_SIGNAL
                             && hdr.ethernet.dst[47:24] == FABRIC_MAC[47:24];
            if (end != 0 && used > end + (is_signal ? FABRIC_WINDOW_FOR_SIGNALS : 0)) {
                FabricDrop.apply(std, Reason.NO_CREDIT);
            }
            fabric_window_used.write(0, used);
        }
    }
}
