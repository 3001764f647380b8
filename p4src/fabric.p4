// The Hitless data plane. Every switch runs this program; a packet is dropped unless a stage says otherwise.

#include <core.p4>
#include <v1model.p4>

#include "include/headers.p4"
#include "include/parser.p4"
#include "include/admission.p4"
#include "include/liveness.p4"
#include "include/delay_queue.p4"
#include "include/forwarding.p4"
#include "include/gateway.p4"
#include "include/punt.p4"

control FabricIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Admission() admission;
    Liveness() liveness;
    DelayQueue() queue;
    Forwarding() forwarding;
    Gateway() gateway;
    Punt() punt;

    counter(DROP_REASONS, CounterType.packets) drops;

    apply {
        mark_to_drop(std);
        admission.apply(hdr, meta, std);
        liveness.apply(hdr, meta, std);
        if (meta.next == Next.QUEUE) {
            queue.apply(hdr, meta, std);
        }
        if (meta.next == Next.FORWARD) {
            forwarding.apply(hdr, meta, std);
        }
        if (meta.next == Next.GATEWAY) {
            gateway.apply(hdr, meta, std);
        }
        if (meta.next == Next.PUNT) {
            punt.apply(hdr, meta, std);
        }
        if (meta.next == Next.DROP) {
            drops.count((bit<32>) (bit<3>) meta.reason);
        }
        if (meta.releasing) {
            // The copy comes back for the next parked packet. It waits for the egress thread that serves this one,
            // so a release cannot outrun the port, and in a queue of its own, so traffic cannot crowd it out.
            clone(CloneType.I2E, FIRST_TOKEN_SESSION + (bit<32>) std.egress_spec[1:0]);
        }
    }
}

control FabricEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port >= FIRST_TOKEN_PORT) {
            hdr.packet_out.setInvalid();
            hdr.ethernet.dst = BROADCAST_MAC;
            hdr.signal.kind = Signal.TOKEN;
            recirculate_preserving_field_list(KEEP_NOTHING);
        } else if (std.egress_port == CPU_PORT) {
            hdr.packet_in.setValid();
            hdr.packet_in.port = meta.port;
            if (hdr.beat.isValid() && hdr.beat.ports == 0) {
                mark_to_drop(std);
            }
        }
    }
}

// Nothing that a checksum covers is ever changed.
control NoChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

V1Switch(FabricParser(), NoChecksums(), FabricIngress(), FabricEgress(), NoChecksums(), FabricDeparser()) main;
