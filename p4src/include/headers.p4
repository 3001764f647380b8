// Headers, metadata and the numbers that the controller shares with them (controller/network/frames.py, rules.py).

typedef bit<48> mac_t;
typedef bit<32> ipv4_t;
typedef bit<8> port_t;
typedef bit<16> tag_t;

const bit<9> CPU_PORT = 255;
const bit<32> PORTS = 256;
const bit<16> LINKS_GROUP = 1;  // every port with a link, and the CPU port

// Four clone sessions lead to four ports that do not exist, one for each of BMv2's egress threads.
const bit<32> FIRST_TOKEN_SESSION = 1;
const bit<9> FIRST_TOKEN_PORT = 504;

const bit<16> ETHER_IPV4 = 0x0800;
const bit<16> ETHER_ARP = 0x0806;
const bit<16> ETHER_VLAN = 0x8100;
const bit<16> ETHER_SIGNAL = 0x88b5;

const bit<8> PROTOCOL_TCP = 6;

const bit<48> ARP_FOR_IPV4 = 0x000108000604;
const bit<16> ARP_REQUEST = 1;
const bit<16> ARP_REPLY = 2;

const mac_t BROADCAST_MAC = 0xffffffffffff;
const mac_t FABRIC_MAC = 0x02484cff0001;
// Between switches the destination MAC is this prefix and the tag. A tag thus needs no room in the MTU.
const bit<32> TAG_PREFIX = 0x02484c00;

const bit<32> RECIRCULATED = 4;  // values of instance_type
const bit<32> RESUBMITTED = 6;
const bit<8> KEEP_NOTHING = 0;  // field lists; p4c warns that this one is empty
const bit<8> KEEP_FOR_PARKING = 1;

// BMv2 aborts when a packet grows by over 512 bytes, so the marker that turns into a parked packet arrives padded.
const bit<32> MARKER_PADDING_BITS = 1100 * 8;
const bit<32> PARKED_HEAD_BYTES = 34;  // Ethernet and IPv4 without options
const bit<32> PARKED_BODY_BYTES = 1535;

enum bit<8> Out { SEND = 0, INJECT = 1 }
enum bit<8> Signal { PROBE = 1, BEAT = 2, MARKER = 3, TOKEN = 4 }
enum bit<8> Outcome { PASSED = 0, RELEASED = 1, GAVE_UP = 2, ASTRAY = 3, PAUSED = 4 }
enum bit<3> Next { DONE = 0, QUEUE = 1, FORWARD = 2, PUNT = 3, DROP = 4, GATEWAY = 5 }
enum bit<3> Reason { NOT_CARRIED = 0, MALFORMED = 1, FORGED = 2, THROTTLED = 3, PUNT_LIMIT = 4 }
const bit<32> DROP_REASONS = 5;

@controller_header("packet_in")
header packet_in_h {
    port_t port;
}

// SEND puts the frame on a port as it is; INJECT gives a marker or a beat to this switch.
@controller_header("packet_out")
header packet_out_h {
    bit<8> how;
    port_t port;
}

header ethernet_h {
    mac_t dst;
    mac_t src;
    bit<16> ether_type;
}

header ipv4_h {
    bit<4> version;
    bit<4> ihl;
    bit<8> tos;
    bit<16> length;
    bit<16> id;
    bit<3> flags;
    bit<13> offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    ipv4_t src;
    ipv4_t dst;
}

header arp_h {
    bit<48> kinds;  // of addresses, and their lengths
    bit<16> operation;
    mac_t sender_mac;
    ipv4_t sender;
    mac_t target_mac;
    ipv4_t target;
}

header signal_h {
    Signal kind;
}

header beat_h {
    bit<256> ports;  // from the controller: those that should have been heard; back to it: those that were not
}

// Follows the rules of flow src -> dst for `hops` more switches, then opens the hold (port, tag) if there is one.
header marker_h {
    ipv4_t src;
    ipv4_t dst;
    bit<16> hops;
    port_t port;
    tag_t tag;
    bit<64> secret;
    Outcome outcome;
    bit<32> held;  // on its way: how many packets it may release, or 0 for all; in its report: how many were held
}

// A register cannot hold a payload, so a packet to be parked is parsed into pieces by the bits of its length.
#define FOR_EACH_BLOCK(DO) DO(5) DO(4) DO(3) DO(2) DO(1)
#define FOR_EACH_PIECE(DO) DO(128) DO(64) DO(32) DO(16) DO(8) DO(4) DO(2) DO(1)

header block_h {
    bit<2048> data;
}
#define PIECE_HEADER(BYTES) header piece##BYTES##_h { bit<(8 * BYTES)> data; }
FOR_EACH_PIECE(PIECE_HEADER)

#define BLOCK_MEMBER(N) block_h block##N;
#define PIECE_MEMBER(BYTES) piece##BYTES##_h piece##BYTES;

struct headers_t {
    packet_in_h packet_in;
    packet_out_h packet_out;
    ethernet_h ethernet;
    arp_h arp;
    signal_h signal;
    beat_h beat;
    marker_h marker;
    ipv4_h ipv4;
    FOR_EACH_BLOCK(BLOCK_MEMBER)
    FOR_EACH_PIECE(PIECE_MEMBER)
}

struct metadata_t {
    Next next;
    Reason reason;
    bool from_link;
    bool releasing;
    ipv4_t src;
    ipv4_t dst;
    tag_t tag;
    @field_list(KEEP_FOR_PARKING)
    port_t port;
    @field_list(KEEP_FOR_PARKING)
    bit<11> body_bytes;
}
