// Headers, metadata and the numbers that the controller shares with them (controller/network/frames.py, rules.py).

#pragma once

// A build with a user's hooks (hooks.p4) needs a few more statements, which any other build leaves out.
#ifdef HOOKS
#define WITH_HOOKS(...) __VA_ARGS__
#else
#define WITH_HOOKS(...)
#endif

typedef bit<48> mac_t;
typedef bit<32> ipv4_t;
typedef bit<32> number_t;  // stands for one end of a flow: a host's IPv4 address, or a number that no host has
typedef bit<8> port_t;
typedef bit<16> tag_t;
typedef bit<48> micros_t;

const micros_t FOREVER = 0xffffffffffff;

const bit<9> CPU_PORT = 255;
const bit<9> DROP_PORT = 511;
const bit<32> PORTS = 256;
const bit<16> LINKS_GROUP = 1;  // every port with a link, and the CPU port

// Four clone sessions lead to the queues of ports 248 to 251, one for each of BMv2's egress threads.
const bit<32> FIRST_TOKEN_SESSION = 1;
const bit<32> CONTROLLER_SESSION = 32000;

const bit<16> ETHER_IPV4 = 0x0800;
const bit<16> ETHER_ARP = 0x0806;
const bit<16> ETHER_VLAN = 0x8100;
const bit<16> ETHER_IPV6 = 0x86dd;
const bit<16> ETHER_OUTER_VLAN = 0x88a8;
const bit<16> ETHER_SIGNAL = 0x88b5;

const bit<16> ARP_REQUEST = 1;
const bit<16> ARP_REPLY = 2;

const ipv4_t FIRST_IPV4_GROUP = 0xe0000000;
const bit<8> TCP = 6;
const bit<8> ICMPV6 = 58;
const bit<16> NEIGHBOUR_SOLICITATION = 135 * 256;  // ICMPv6's type and code
const bit<16> NEIGHBOUR_ADVERTISEMENT = 136 * 256;

const mac_t BROADCAST_MAC = 0xffffffffffff;
const mac_t FABRIC_MAC = 0x02484cff0001;
const mac_t HELLO_MAC = 0x27004cff0002;  // has the mark of bypass.p4, and label 0 on the link itself
const bit<32> MARKER_PREFIX = 0x02484c00;  // a marker's destination MAC is this and its tag

// Between switches a frame's label and tag take the place of its MACs, and so need no room in the MTU. The
// destination MAC is a prefix and the label's destination; the source MAC is the tag and the label's source.
const bit<16> LABEL_PREFIX = 0x0a48;
const bit<8> BROADCAST_BIT = 10;  // of the prefix: the host sent the frame to the broadcast MAC

// A frame to a group has a label of another kind, in its destination MAC alone: see multicast.p4.
const bit<16> GROUP_PREFIX = 0x0b48;
const bit<8> OTHER_GROUP = 3;

const bit<32> NORMAL = 0;  // values of instance_type
const bit<32> CLONED = 1;
const bit<32> RECIRCULATED = 4;
const bit<32> REPLICATED = 5;
const bit<32> RESUBMITTED = 6;
const bit<8> KEEP_NOTHING = 0;  // field lists; p4c warns that this one is empty
const bit<8> KEEP_ARRIVAL = 1;
const bit<8> KEEP_GUARD = 3;

#ifdef HOOKS
const bit<8> KEEP_RELEASE = 2;
const bit<32> HOOK_HEADER_BYTES = 200;  // room in a slot for a user's headers
const bit<32> HOOK_PADDING_BYTES = 350;  // and in a marker, for those that the user adds after the release
#endif

// BMv2 aborts when a packet grows by over 512 bytes, so the marker that turns into a parked packet arrives padded.
const bit<32> MARKER_PADDING_BITS = 1100 * 8 WITH_HOOKS(+ HOOK_PADDING_BYTES * 8);
const bit<32> LARGEST_PARKED_BYTES = 1569 WITH_HOOKS(+ HOOK_HEADER_BYTES);
const bit<32> ETHERNET_BYTES = 14;

enum bit<8> Out { SEND = 0, INJECT = 1, CREDIT = 3, ENTER = 4, FLOOD = 5 }  // none is the first byte of a marker
enum bit<8> Signal {
    PROBE = 1, BEAT = 2, MARKER = 3, TOKEN = 4,
    ASK = 5, ANSWER = 6, QUERY = 7, REPLY = 8, TURNED = 9, UNANSWERED = 10
}
enum bit<8> Outcome { PASSED = 0, RELEASED = 1, GAVE_UP = 2, ASTRAY = 3, PAUSED = 4, TOO_LARGE = 5 }
enum bit<4> Next {
    DONE = 0, CLASSIFY = 1, FORWARD = 2, DELIVER = 3, GATEWAY = 4, MULTICAST = 5, PUNT = 6, DROP = 7, OFF_BYPASS = 8
}
enum bit<4> Reason {
    NOT_CARRIED = 0, MALFORMED = 1, FORGED = 2, THROTTLED = 3, PUNT_LIMIT = 4, BY_HOOK = 5,
    STORM_LIMIT = 6, NO_MEMBERS = 7, OFF_TREE = 8, NO_CREDIT = 9
}
const bit<32> DROP_REASONS = 10;

@name(".FabricIngress.drops") counter(DROP_REASONS, CounterType.packets) drops;

@controller_header("packet_in")
header packet_in_h {
    port_t port;
    WITH_HOOKS(bit<8> to_app;)
}

// SEND puts the frame on a port as it is; INJECT gives a marker or a beat to this switch.
// With hooks, ENTER and FLOOD give it a host's frame as if from that port, for its flow or for every host.
@controller_header("packet_out")
header packet_out_h {
    bit<8> how;
    port_t port;
}

// Follows Out.CREDIT: see punt.p4.
header credit_h {
    bit<32> units;
    bit<32> most;
}

header ethernet_h {
    mac_t dst;
    mac_t src;
    bit<16> ether_type;
}

header group_mac_h {
    mac_t mac;
}

header vlan_h {
    bit<4> priority;
    bit<12> id;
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

header ipv4_options_h {
    varbit<320> data;
}

header ipv6_h {
    bit<4> version;
    bit<8> traffic_class;
    bit<20> flow_label;
    bit<16> length;
    bit<8> next_header;
    bit<8> hop_limit;
    bit<128> src;
    bit<128> dst;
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

// What neighbours send each other about their link, and what they report of it: see guard.p4.
header hello_h {
    Signal kind;
    bit<32> epoch;
    micros_t sent;
    micros_t patience;
    micros_t transit;
    micros_t heard_at;  // these two are the neighbour's
    micros_t silence;
}

// Follows the rules of flow src -> dst for `hops` more switches, then opens the hold (port, tag) if there is one.
header marker_h {
    number_t src;
    number_t dst;
    bit<16> hops;
    port_t port;
    tag_t tag;
    bit<64> secret;
    Outcome outcome;
    bit<32> held;  // on its way: how many packets it may release, or 0 for all; in its report: how many were held
}

// A register cannot hold a payload, so a packet to be parked is parsed into pieces by the bits of its length.
#define FOR_EACH_BLOCK(DO) DO(6) DO(5) DO(4) DO(3) DO(2) DO(1)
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
    credit_h credit;
    ethernet_h ethernet;
    hello_h hello;
    group_mac_h group_mac;
    vlan_h vlan;
    vlan_h inner_vlan;
    arp_h arp;
    signal_h signal;
    beat_h beat;
    marker_h marker;
    ipv4_h ipv4;
    ipv4_options_h ipv4_options;
    ipv6_h ipv6;
#ifdef USER_HEADERS
    USER_HEADERS user;
#endif
    FOR_EACH_BLOCK(BLOCK_MEMBER)
    FOR_EACH_PIECE(PIECE_MEMBER)
}

// BMv2 clears every metadata field for every packet, and p4c makes a field of each local variable, each `?:` and each
// expression that is passed to a register or a meter. A header costs as much as three fields, however many it has. So
// what a packet in transit does not need is in the three headers below, which are valid only in use, and never sent.

// The hold that a packet has met.
header hold_h {
    bit<32> id;
    bit<64> secret;
    micros_t patience;
    bit<64> last_secret;
    micros_t start;
    bit<32> count;  // of its packets
    bit<32> slot;
    bit<32> tail;
    bit<32> used;  // slots, by all holds
    bit<32> left;  // how many more packets the marker may release
    bit<32> value;  // of some register, for a line or two
    bit<128> head;
    bit<7> phase;
    bool store;
    WITH_HOOKS(bit<32> underway;)
}

// The guard of the port that a frame leaves by, and what it has decided. Egress clones inherit it, like any header.
header guard_h {
    bit<32> port;
    bit<8> label;
    bit<32> epoch;
    micros_t patience;
    micros_t transit;
    micros_t retry;
    micros_t now;
    micros_t due;
    bit<32> turned_in;
    micros_t asked;
    micros_t queried;
    micros_t slack;
    bit<48> passed;
    bool turned;
    bool report;
    bit<6> padding;
}

header scratch_h {
    bit<8> label;  // bypass.p4
    bit<32> epoch;
    bit<8> replies;
    bit<48> spent;  // punt.p4
    bit<48> limit;
    bit<24> stamp;  // multicast.p4
    bit<8> form;
    bit<128> group;
    port_t port;
    bool leaving;
    bit<7> padding;
}

// A header that is left valid would count towards the packet's length.
#define WITH_SCRATCH(...) meta.scratch.setValid(); __VA_ARGS__ meta.scratch.setInvalid();

// p4c would replace a whole assignment with a new field.
#define SET_INDEX(VALUE) meta.index[15:0] = (bit<16>) (VALUE)

struct metadata_t {
    hold_h hold;
    guard_h guard;
    scratch_h scratch;

    // Any control may use these for a few lines.
    bit<32> index;
    micros_t time;
    bit<256> ports;
    bit<2> colour;

    Next next;
    Reason reason;
    bool from_link;
    bool releasing;
    bit<32> link;  // the port of the link that it came by, as a register's index; 0 for a frame off a bypass
    mac_t host_mac;
    micros_t skip_egress_until;
    @field_list(KEEP_GUARD)
    bool guarded;

    // The label, and what travels with it.
    number_t src;
    number_t dst;
    tag_t tag;
    bit<16> prefix;

    // What classification may ask of a frame. Each is 0 where the frame has none.
    ipv4_t routed_to;  // the destination of untagged IPv4
    bit<12> vlan;
    bit<4> ip_version;
    bit<6> dscp;
    bit<8> protocol;
    bit<16> src_port;
    bit<16> dst_port;

    @field_list(KEEP_ARRIVAL)
    port_t port;
    @field_list(KEEP_ARRIVAL)
    bit<11> body_bytes;

#ifdef HOOKS
    bit<8> entered;  // Out.ENTER, Out.FLOOD or 0
    mac_t arrived_to;  // its destination MAC, before any label
    bool hooked;  // the user's ingress has seen it
    bool steered;  // and has said where it goes
    @field_list(KEEP_NOTHING)  // it is false in a token; this spares users p4c's warning of an empty list
    bool to_host;
    @field_list(KEEP_GUARD)
    bool sum_ipv4;
    bit<1> return_lane;
    bool sent;  // by the controller, to a port
    @field_list(KEEP_RELEASE)
    bool released;
    @field_list(KEEP_RELEASE)
    port_t release_port;
    @field_list(KEEP_RELEASE)
    bit<48> release_time;
#endif
#ifdef USER_METADATA
    USER_METADATA user;
#endif
}
