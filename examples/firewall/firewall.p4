// A firewall for IPv4. Of the entries that match a packet, the one with the highest priority decides.

header ports_t { bit<16> src; bit<16> dst; }  // how both TCP and UDP begin
struct my_headers_t { ports_t ports; }

#define USER_HEADERS my_headers_t
#include <hitless/headers.p4>

parser Ports(packet_in packet, inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        transition select(meta.protocol) {
            6: ports;
            17: ports;
            default: accept;
        }
    }
    state ports { packet.extract(hdr.user.ports); transition accept; }
}

control Firewall(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    bit<16> port = 0;  // for a packet whose port is not known
    direct_counter(CounterType.packets_and_bytes) hits;

    action allow() {}
    action deny() { mark_to_drop(std); }

    table acl {
        key = {
            hdr.ipv4.src: ternary;
            hdr.ipv4.dst: ternary;
            hdr.ipv4.protocol: ternary;
            port: ternary @name("port");
        }
        actions = { allow; deny; }
        default_action = allow;
        counters = hits;
    }

    apply {
        if (hdr.ipv4.isValid()) {
            if (hdr.user.ports.isValid() && hdr.ipv4.offset == 0) { port = hdr.user.ports.dst; }
            acl.apply();
        }
    }
}

#define USER_PARSER Ports
#define USER_INGRESS Firewall
#include <hitless/main.p4>
