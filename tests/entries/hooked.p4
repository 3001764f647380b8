// Uses every hook. Each switch's ingress and egress sign a trail, which the packet carries from its first switch to
// its last.

header udp_t { bit<16> src; bit<16> dst; }
header trail_t { bit<8> protocol; bit<8> ingresses; bit<8> egresses; bit<32> switches; bit<1000> ballast; }
struct my_headers_t { trail_t trail; udp_t udp; }
struct my_metadata_t { bit<8> signed; }
struct seen_t { bit<32> switches; bit<9> port; }

#define USER_HEADERS my_headers_t
#define USER_METADATA my_metadata_t
#include <hitless/headers.p4>

const bit<8> TRAIL = 253;
const bit<16> TRAIL_BYTES = 132;

parser MyParser(packet_in packet, inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        transition select(meta.ip_version, meta.protocol) { (4, TRAIL): trail; (4, 17): udp; default: accept; }
    }
    state trail { packet.extract(hdr.user.trail); transition udp; }
    state udp { packet.extract(hdr.user.udp); transition accept; }
}

control MyIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    counter(PORTS, CounterType.packets) arrivals;
    direct_counter(CounterType.packets) hits;
    meter(2, MeterType.packets) limit;
    register<bit<16>>(3) first;  // Hitless has had a register of this name too

    action deny() { mark_to_drop(std); }
    action forward(bit<9> port) { std.egress_spec = port; }  // Hitless has an action of this name too
    action mirror(bit<32> session) { clone(CloneType.I2E, session); }
    action set_tos(bit<8> tos) { hdr.ipv4.tos = tos; }
    action report() { digest<seen_t>(1, { hdr.user.trail.switches, std.ingress_port }); }
    table acl {
        key = { hdr.ipv4.dst: ternary; hdr.user.udp.dst: range; }
        actions = { deny; forward; mirror; set_tos; report; NoAction; }
        counters = hits;
        size = 4;
    }

    action sign(bit<8> number) { hdr.user.trail.switches = hdr.user.trail.switches[23:0] ++ number; }
    table whoami { actions = { sign; NoAction; } }

    apply {
        if (hdr.user.udp.isValid()) {
            if (!meta.from_link) {
                hdr.user.trail = { hdr.ipv4.protocol, 0, 0, 0, 0 };
                hdr.ipv4.protocol = TRAIL;
                hdr.ipv4.length = hdr.ipv4.length + TRAIL_BYTES;
            }
            arrivals.count((bit<32>) std.ingress_port);
            hdr.user.trail.ingresses = hdr.user.trail.ingresses + 1;
            limit.execute_meter(0, meta.user.signed);
            meta.user.signed = 1;
            first.write(0, hdr.user.udp.dst);
            if (hdr.user.udp.dst == 46) { std.priority = 1; }
            whoami.apply();
            acl.apply();
        }
    }
}

control MyEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    counter(256, CounterType.packets) trails;  // delivered packets, by 16 * ingresses + egresses

    apply {
        if (hdr.user.trail.isValid()) {
            hdr.user.trail.egresses = hdr.user.trail.egresses + meta.user.signed;
            if (meta.to_host) {
                trails.count((bit<32>) (hdr.user.trail.ingresses[3:0] ++ hdr.user.trail.egresses[3:0]));
                hdr.ipv4.protocol = hdr.user.trail.protocol;
                hdr.ipv4.length = hdr.ipv4.length - TRAIL_BYTES;
                hdr.user.trail.setInvalid();
            }
        }
    }
}

#define USER_PARSER MyParser
#define USER_INGRESS MyIngress
#define USER_EGRESS MyEgress
#include <hitless/main.p4>
