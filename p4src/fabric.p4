// The Hitless data plane. Every switch runs this program. Each stage names the one that follows in `meta.next`.

#include <core.p4>
#include <v1model.p4>

#include "include/headers.p4"
#include "include/parser.p4"
#include "include/liveness.p4"
#include "include/guard.p4"
#include "include/bypass.p4"
#include "include/punt.p4"
#include "include/admission.p4"
#include "include/classification.p4"
#include "include/delay_queue.p4"
#include "include/forwarding.p4"
#include "include/next_hop.p4"
#include "include/gateway.p4"
#include "include/multicast.p4"
#ifdef HOOKS
#include "include/hooks.p4"
#endif

control FabricIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Links() links;
    Admission() admission;
    Classification() classification;
    DelayQueue() queue;
    Forwarding() forwarding;
    NextHop() next_hop;
    Gateway() gateway;
    MulticastIngress() multicast;
    Punt() punt;
    WITH_HOOKS(Arrival() arrival; IngressHook() hook; SendBack() send_back;)

    // On BMv2 every condition and every run of statements costs time, so a packet in transit skips two whole blocks.
    apply {
        WITH_HOOKS(arrival.apply(hdr, meta, std);)
        links.apply(meta, std);
        if (!(meta.from_link && meta.next == Next.FORWARD)) {
            admission.apply(hdr, meta, std);
            if (meta.next == Next.CLASSIFY) {
                classification.apply(hdr, meta, std);
            }
        }

        if (meta.next == Next.FORWARD) {
            queue.apply(hdr, meta, std);
        }
#ifdef HOOKS
        // Only a frame that will not go to the controller is shown to the hook, so multicast has its say first.
        if (meta.next == Next.MULTICAST || meta.next == Next.PUNT && meta.entered == Out.FLOOD) {
            WITH_SCRATCH(multicast.apply(hdr, meta, std);)
        }
        hook.apply(hdr, meta, std);
#endif
        if (meta.next == Next.FORWARD) {
            forwarding.apply(hdr, meta, std);
        }

        if (meta.next != Next.FORWARD || hdr.marker.isValid() || meta.releasing) {
            next_hop.apply(hdr, meta, std);
            if (meta.next != Next.DONE) {
                if (meta.next == Next.GATEWAY) {
                    gateway.apply(hdr, meta, std);
#ifndef HOOKS
                } else if (meta.next == Next.MULTICAST) {
                    WITH_SCRATCH(multicast.apply(hdr, meta, std);)
#endif
                }
                if (meta.next == Next.PUNT) {
                    punt.apply(hdr, meta, std);
                }
                if (meta.next == Next.DROP) {
                    mark_to_drop(std);
                    SET_INDEX((bit<4>) meta.reason);
                    drops.count(meta.index);
                }
            }
            if (meta.releasing) {
                // The copy comes back for the next parked packet. It waits for the egress thread that serves this one,
                // so a release cannot outrun the port, and in a queue of its own, so traffic cannot crowd it out.
                SET_INDEX(FIRST_TOKEN_SESSION + (bit<32>) std.egress_spec[1:0]);
                clone(CloneType.I2E, meta.index);
                WITH_HOOKS(send_back.apply(hdr, meta, std);)
            }
        }
    }
}

control Departure(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    MulticastEgress() multicast;
    Guard() guard;
    GuardsClone() guards_clone;
    Divert() divert;
    SpendCredit() spend_credit;
    WITH_HOOKS(EgressHook() hook;)

    apply {
        if (std.instance_type != NORMAL || std.egress_port == CPU_PORT || meta.next == Next.OFF_BYPASS) {
            if (meta.guarded) {
                guards_clone.apply(hdr, meta, std);
                spend_credit.apply(hdr, meta, std);
                exit;
            } else if (meta.next == Next.OFF_BYPASS) {
                recirculate_preserving_field_list(KEEP_ARRIVAL);
                exit;
            } else if (std.instance_type == CLONED && hdr.marker.isValid()) {
                hdr.packet_out.setInvalid();
                hdr.signal.kind = Signal.TOKEN;
                recirculate_preserving_field_list(KEEP_NOTHING);
                exit;
            }
            if (std.instance_type == REPLICATED && hdr.ethernet.dst[47:32] == GROUP_PREFIX) {
                WITH_SCRATCH(multicast.apply(hdr, meta, std);)
            }
            if (std.egress_port == CPU_PORT) {
                hdr.packet_in.setValid();
                hdr.packet_in.port = meta.port;
                if (hdr.beat.isValid() && hdr.beat.ports == 0) {
                    mark_to_drop(std);
                } else if (std.instance_type == CLONED && hdr.arp.isValid()) {
                    hdr.ethernet.dst = FABRIC_MAC;  // which tells the controller not to pass it on
                }
            }
        }
#ifdef HOOKS
        // A user's egress clone inherits the guard's header, which BMv2 counts towards its length.
        std.packet_length = std.packet_length - (meta.guard.isValid() ? 32w0 + guard_h.minSizeInBytes() : 0);
#endif
        guard.apply(hdr, meta, std);
        WITH_HOOKS(hook.apply(hdr, meta, std);)
        if (meta.guarded || std.egress_port == CPU_PORT) {
            divert.apply(meta, std);
            spend_credit.apply(hdr, meta, std);
        }
    }
}

control FabricEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Departure() departure;

    apply {
#ifndef HOOKS
        if (std.egress_global_timestamp >= meta.skip_egress_until)
#endif
        departure.apply(hdr, meta, std);
    }
}

// Hitless itself changes nothing that a checksum covers.
control NoChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

#ifdef HOOKS
V1Switch(HookedParser(), NoChecksums(), FabricIngress(), FabricEgress(), HookedChecksums(), FabricDeparser()) main;
#else
V1Switch(FabricParser(), NoChecksums(), FabricIngress(), FabricEgress(), NoChecksums(), FabricDeparser()) main;
#endif
