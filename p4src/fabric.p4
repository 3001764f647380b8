// The Hitless data plane. Every switch runs this program; docs/explanation/architecture.md describes its tables.
//
// A frame passes the stages of each `apply` in order. A stage that has settled a frame's fate ends it with `exit`.

#include <core.p4>
#include <v1model.p4>

#include "include/headers.p4"
#include "include/punt.p4"
#include "include/park.p4"
#include "include/release.p4"
#include "include/hold.p4"
#include "include/parser.p4"
#include "include/links.p4"
#include "include/signals.p4"
#include "include/link_monitor.p4"
#include "include/bypass.p4"
#include "include/gateway.p4"
#include "include/admission.p4"
#include "include/classification.p4"
#include "include/multicast.p4"
#include "include/delivery.p4"
#include "include/forwarding.p4"
#ifdef HOOKS
#include "include/hooks.p4"
#else
#include "include/no_hooks.p4"
#endif

control FabricIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Links() links;
    FabricPacketOut() from_controller;
    Bypass() bypass;
    FabricSignals() signals;
    Admission() admission;
    MulticastIngress() multicast;
    FabricEdgeHook() edge_hook;
    Classification() classification;
    DelayQueue() queue;
    IngressHook() hook;
    Forwarding() forwarding;
    FabricMarkerHop() marker_hop;
    FabricNextToken() next_token;

    apply {
        links.apply(meta, std);
        if (!meta.from_link || meta.prefix == 0) {  // a labelled frame from a link has had these at its first switch
            from_controller.apply(hdr, meta, std);
            bypass.apply(hdr, meta, std);
            signals.apply(hdr, meta, std);
            if (!hdr.signal.isValid()) {
                admission.apply(hdr, meta, std);
                multicast.apply(hdr, meta, std);
                edge_hook.apply(hdr, meta, std);
                classification.apply(hdr, meta, std);
            }
        }
        queue.apply(hdr, meta, std);
        hook.apply(hdr, meta, std);
        forwarding.apply(hdr, meta, std);
        marker_hop.apply(hdr, meta, std);
        next_token.apply(hdr, meta, std);
    }
}

control FabricEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricRecirculation() recirculation;
    FabricMonitorClone() monitor_clone;
    MulticastEgress() multicast;
    Liveness() heartbeat_check;
    FabricPacketIn() to_controller;
    @name("guard") FabricLinkMonitor() link_monitor;
    EgressHook() hook;
    Divert() divert;
    FabricPacketInWindow() window;

    apply {
        if (FABRIC_HAS_EGRESS_HOOK || std.egress_global_timestamp >= meta.egress_idle_until) {
            recirculation.apply(hdr, meta, std);
            monitor_clone.apply(hdr, meta, std);
            multicast.apply(hdr, meta, std);
            heartbeat_check.apply(hdr, meta, std);
            to_controller.apply(hdr, meta, std);
            link_monitor.apply(hdr, meta, std);
            hook.apply(hdr, meta, std);
            divert.apply(hdr, meta, std);
            window.apply(hdr, meta, std);
        }
    }
}

control NoChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

V1Switch(HookedParser(), NoChecksums(), FabricIngress(), FabricEgress(), HookedChecksums(), FabricDeparser()) main;
