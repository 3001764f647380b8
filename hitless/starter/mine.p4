// Your part of the switches' program. Hitless adds the rest: it forwards whatever you do not drop.

header udp_t { bit<16> src_port; bit<16> dst_port; bit<16> length; bit<16> checksum; }
struct my_headers_t { udp_t udp; }

#define USER_HEADERS my_headers_t  // they become hdr.user
#include <hitless/headers.p4>

// It starts after the IP header, or after Ethernet if the frame is not IP.
parser MyParser(packet_in packet, inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        transition select(meta.protocol) {
            17: udp;
            default: accept;
        }
    }
    state udp { packet.extract(hdr.user.udp); transition accept; }
}

// It sees each packet once at each switch, before it is forwarded.
control MyIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action deny() { mark_to_drop(std); }
    action to_app() { std.egress_spec = CPU_PORT; }

    table udp_ports {
        key = { hdr.user.udp.dst_port: exact; }
        actions = { deny; to_app; NoAction; }
    }

    apply {
        if (hdr.user.udp.isValid()) {
            udp_ports.apply();
        }
    }
}

#define USER_PARSER MyParser
#define USER_INGRESS MyIngress
#include <hitless/main.p4>
