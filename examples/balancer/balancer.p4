// A load balancer. Clients connect to an address that no host has, and each connection goes to one of its servers.

header ports_t { bit<16> src; bit<16> dst; }  // how both TCP and UDP begin
header udp_t { bit<16> length; bit<16> checksum; }
header tcp_t { bit<96> numbers; bit<16> checksum; }
struct my_headers_t { ports_t ports; udp_t udp; tcp_t tcp; }

#define USER_HEADERS my_headers_t
#include <hitless/headers.p4>

parser Ports(packet_in packet, inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        transition select(meta.ip_version, meta.protocol) {
            (4, 6): tcp;
            (4, 17): udp;
            default: accept;
        }
    }
    state tcp { packet.extract(hdr.user.ports); packet.extract(hdr.user.tcp); transition accept; }
    state udp { packet.extract(hdr.user.ports); packet.extract(hdr.user.udp); transition accept; }
}

// The checksums of TCP and UDP cover the IP addresses. This is what one becomes when an address changes (RFC 1624).
bit<16> mended(in bit<16> checksum, in bit<32> before, in bit<32> after) {
    bit<32> sum = (bit<32>) ~checksum + (bit<32>) ~before[31:16] + (bit<32>) ~before[15:0]
                  + (bit<32>) after[31:16] + (bit<32>) after[15:0];
    sum = (sum >> 16) + (sum & 0xffff);
    return ~(bit<16>) ((sum >> 16) + sum);
}

// It runs at a packet's first switch, so Hitless forwards the packet to the address that it leaves here with.
control Balance(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    bit<8> choice = 0;
    bit<32> before = 0;
    bit<32> after = 0;

    // A request: its service's address and port say among how many servers to choose, and the choice names one.
    action choose(bit<8> servers) {
        hash(choice, HashAlgorithm.crc32, 8w0, { hdr.ipv4.src, hdr.user.ports.src }, servers);
    }
    table services {
        key = { hdr.ipv4.dst: exact @name("address"); hdr.user.ports.dst: exact @name("port"); }
        actions = { choose; NoAction; }
    }

    action send_to(bit<32> server) {
        before = hdr.ipv4.dst;
        after = server;
        hdr.ipv4.dst = server;
    }
    table servers {
        key = { hdr.ipv4.dst: exact @name("address"); choice: exact @name("choice"); }
        actions = { send_to; NoAction; }
    }

    // A server's answer must come from the address that the client asked.
    action answer_as(bit<32> address) {
        before = hdr.ipv4.src;
        after = address;
        hdr.ipv4.src = address;
    }
    table answers {
        key = { hdr.ipv4.src: exact @name("server"); hdr.user.ports.src: exact @name("port"); }
        actions = { answer_as; NoAction; }
    }

    apply {
        if (hdr.user.ports.isValid() && hdr.ipv4.offset == 0) {
            if (services.apply().hit) { servers.apply(); } else { answers.apply(); }
            if (hdr.user.tcp.isValid()) {
                hdr.user.tcp.checksum = mended(hdr.user.tcp.checksum, before, after);
            } else if (hdr.user.udp.checksum != 0) {
                hdr.user.udp.checksum = mended(hdr.user.udp.checksum, before, after);
            }
        }
    }
}

#define USER_PARSER Ports
#define USER_EDGE Balance
#include <hitless/main.p4>
