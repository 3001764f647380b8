// In-band telemetry. A packet's first switch adds a header, each switch writes its number into it,
// and the last one reports it and takes it out. So hosts notice nothing.

const bit<8> TRACED = 253;  // an IP protocol number for experiments
header trace_t { bit<8> protocol; bit<56> path; }  // the packet's own protocol, and its last seven switches
struct my_headers_t { trace_t trace; }
struct report_t { bit<32> src; bit<32> dst; bit<56> path; }

#define USER_HEADERS my_headers_t
#include <hitless/headers.p4>

parser Trace(packet_in packet, inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start { transition select(meta.ip_version, meta.protocol) { (4, TRACED): trace; default: accept; } }
    state trace { packet.extract(hdr.user.trace); transition accept; }
}

control Record(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action sign(bit<8> number) { hdr.user.trace.path = hdr.user.trace.path[47:0] ++ number; }
    action report() { digest<report_t>(1, {hdr.ipv4.src, hdr.ipv4.dst, hdr.user.trace.path}); }
    table this_switch { actions = { sign; NoAction; } }
    table own_hosts { key = { hdr.ipv4.dst: exact; } actions = { report; NoAction; } }

    apply {
        if (hdr.ipv4.isValid() && !hdr.user.trace.isValid()) {
            hdr.user.trace = {hdr.ipv4.protocol, 0};
            hdr.ipv4.protocol = TRACED;
            hdr.ipv4.length = hdr.ipv4.length + 8;
        }
        if (hdr.user.trace.isValid()) { this_switch.apply(); own_hosts.apply(); }
    }
}

control Remove(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (meta.to_host && hdr.user.trace.isValid()) {
            hdr.ipv4.protocol = hdr.user.trace.protocol;
            hdr.ipv4.length = hdr.ipv4.length - 8;
            hdr.user.trace.setInvalid();
        }
    }
}

#define USER_PARSER Trace
#define USER_INGRESS Record
#define USER_EGRESS Remove
#include <hitless/main.p4>
