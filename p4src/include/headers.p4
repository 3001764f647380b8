// Headers, metadata and the numbers that the controller shares with them (controller/network/frames.py, rules.py).
//
// A user's program shares its top-level names with ours. So that theirs goes on compiling, a name that is new here
// starts with "fabric", in whichever case suits it.

#pragma once

// Whether this build has a user's hooks: see hooks.p4. The compiler leaves out what depends on a false constant.
#ifdef HOOKS
const bool FABRIC_HAS_HOOKS = true;
#else
const bool FABRIC_HAS_HOOKS = false;
#endif

typedef bit<48> mac_t;
typedef bit<32> ipv4_t;
typedef bit<32> number_t;  // stands for one end of a flow: a host's IPv4 address, or a number that no host has
typedef bit<8> port_t;
typedef bit<16> tag_t;
typedef bit<48> micros_t;

const micros_t FOREVER = 0xffffffffffff;

// Ports

const bit<9> CPU_PORT = 255;
const bit<32> PORTS = 256;
@noWarn("unused") const bit<9> DROP_PORT = 511;

// No cable has these ports. Egress recirculates what is sent to them. Each has a queue of its own, and BMv2 serves a
// port with the egress thread that its last two bits name.
const bit<9> FIRST_RETURN_PORT = 496;  // eight, for packets that have been released from a hold
const bit<9> FABRIC_FIRST_REJOIN_PORT = 504;  // four, for frames that have come off a bypass
const bit<9> FABRIC_TOKEN_PORT = 508;

const bit<16> LINKS_GROUP = 1;  // every port with a link; and the CPU port, which only earlier builds need
const bit<32> FIRST_TOKEN_SESSION = 1;  // four clone sessions, one to each egress thread
const bit<32> CONTROLLER_SESSION = 32000;

// Protocols

const bit<16> ETHER_IPV4 = 0x0800;
const bit<16> ETHER_ARP = 0x0806;
const bit<16> ETHER_VLAN = 0x8100;
const bit<16> ETHER_IPV6 = 0x86dd;
const bit<16> ETHER_OUTER_VLAN = 0x88a8;
const bit<16> ETHER_SIGNAL = 0x88b5;
const bit<32> ETHERNET_BYTES = 14;

const bit<16> ARP_REQUEST = 1;
const bit<16> ARP_REPLY = 2;

const ipv4_t FIRST_IPV4_GROUP = 0xe0000000;
const bit<8> TCP = 6;
const bit<8> ICMPV6 = 58;
const bit<16> NEIGHBOUR_SOLICITATION = 135 * 256;  // ICMPv6's type and code
const bit<16> NEIGHBOUR_ADVERTISEMENT = 136 * 256;

// Addresses and labels

const mac_t BROADCAST_MAC = 0xffffffffffff;
const mac_t FABRIC_MAC = 0x02484cff0001;
const mac_t HELLO_MAC = 0x27004cff0002;  // has the mark of bypass.p4, and label 0 on the link itself
const bit<32> MARKER_PREFIX = 0x02484c00;  // a marker's destination MAC is this and its tag

// Between switches a frame's label and tag take the place of its MACs, and so need no room in the MTU. The
// destination MAC is a prefix and the label's destination; the source MAC is the tag and the label's source.
const bit<16> LABEL_PREFIX = 0x0a48;
const bit<16> FABRIC_BROADCAST_PREFIX = 0x0e48;  // in its place, if the host sent the frame to the broadcast MAC

// A frame to a group has a label of another kind, in its destination MAC alone: see multicast.p4.
const bit<16> GROUP_PREFIX = 0x0b48;
const bit<8> OTHER_GROUP = 3;

// Copies and second passes

const bit<32> NORMAL = 0;  // values of instance_type
const bit<32> CLONED = 1;
const bit<32> RECIRCULATED = 4;
const bit<32> REPLICATED = 5;
@noWarn("unused") const bit<32> RESUBMITTED = 6;

const bit<8> KEEP_ARRIVAL = 1;  // field lists
const bit<8> FABRIC_KEEP_MONITOR = 3;

// The first byte of a packet-out. SEND puts the frame on a port as it is, and INJECT gives a marker or a heartbeat to
// this switch. WINDOW_UPDATE is explained in punt.p4. With hooks, ENTER and FLOOD give the switch a host's frame as if
// from that port, for its flow or for every host.
enum bit<8> Out { SEND = 0, INJECT = 1, WINDOW_UPDATE = 3, ENTER = 4, FLOOD = 5 }

// The fabric's own frames. The first five are explained in signals.p4, and the rest in link_monitor.p4.
enum bit<8> Signal {
    PROBE = 1, HEARTBEAT = 2, MARKER = 3, TOKEN = 4, OWN_TOKEN = 11,
    ECHO_REQUEST = 5, ECHO_REPLY = 6, QUERY = 7, REPLY = 8, TURNED = 9, UNANSWERED = 10, NUDGE = 12
}

// What a marker reports. A hold is shut for as long as its outcome is PASSED.
enum bit<8> Outcome { PASSED = 0, RELEASED = 1, GAVE_UP = 2, ASTRAY = 3, PAUSED = 4, TOO_LARGE = 5 }

// Why a frame was dropped; docs/reference/traffic.md explains each.
enum bit<4> Reason {
    NOT_CARRIED = 0, MALFORMED = 1, FORGED = 2, THROTTLED = 3, PUNT_LIMIT = 4, BY_HOOK = 5,
    STORM_LIMIT = 6, NO_MEMBERS = 7, OFF_TREE = 8, NO_CREDIT = 9, NO_BYPASS = 10, NO_PORT = 11, STRANDED = 12,
    NO_QUEUE = 13
}
const bit<32> DROP_REASONS = 14;

// Headers to and from the controller

#ifdef HOOKS
@controller_header("packet_in")
header packet_in_h {
    port_t port;
    bit<8> to_app;
}
#else
@controller_header("packet_in")
header packet_in_h {
    port_t port;
}
#endif

@controller_header("packet_out")
header packet_out_h {
    bit<8> how;
    port_t port;
}

// Follows Out.WINDOW_UPDATE: see punt.p4.
header fabric_window_update_h {
    bit<32> units;
    bit<32> most;
}

// Hosts' headers

header ethernet_h {
    mac_t dst;
    mac_t src;
    bit<16> ether_type;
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

// The fabric's own headers

header group_mac_h {
    mac_t mac;
}

header signal_h {
    Signal kind;
}

header fabric_heartbeat_h {
    bit<256> ports;  // from the controller: those that should have been heard; back to it: one that was not
}

// What neighbours send each other about their link, and what they report of it: see link_monitor.p4.
header hello_h {
    Signal kind;
    bit<32> epoch;
    micros_t sent;
    micros_t timeout;
    micros_t transit;
    micros_t heard_at;  // these two are filled in by the neighbour
    micros_t silence;
}

// An end marker follows the rules of the flow src -> dst for `hops` more switches. At the next one it opens the hold
// that has its port, tag and secret, if there is one, and then reports to the controller.
header marker_h {
    number_t src;
    number_t dst;
    bit<16> hops;
    port_t port;
    tag_t tag;
    bit<64> secret;

    Outcome outcome;  // its report
    bit<32> held;

    bit<32> burst;  // the pace of the release: so many packets at once, and then one in each `gap_us`
    bit<32> gap_us;

    bit<64> fork_secret;  // unless this is 0, it first turns the fork that has it, and leaves by this port and tag
    port_t old_port;
    tag_t old_tag;

    bit<16> room;  // of an OWN_TOKEN: the largest packet that it can turn into
}

// A register cannot hold a payload, so a packet that is to be parked is parsed to its last byte. It has one of these
// headers for each bit that is set in its length. No field may be longer than 256 bytes.
header fabric_1024_bytes_h { bit<2048> a; bit<2048> b; bit<2048> c; bit<2048> d; }
header fabric_512_bytes_h { bit<2048> a; bit<2048> b; }
header fabric_256_bytes_h { bit<2048> data; }
header piece128_h { bit<1024> data; }
header piece64_h { bit<512> data; }
header piece32_h { bit<256> data; }
header piece16_h { bit<128> data; }
header piece8_h { bit<64> data; }
header piece4_h { bit<32> data; }
header piece2_h { bit<16> data; }
header piece1_h { bit<8> data; }

struct fabric_body_t {
    fabric_1024_bytes_h bytes1024;
    fabric_512_bytes_h bytes512;
    fabric_256_bytes_h bytes256;
    piece128_h bytes128;
    piece64_h bytes64;
    piece32_h bytes32;
    piece16_h bytes16;
    piece8_h bytes8;
    piece4_h bytes4;
    piece2_h bytes2;
    piece1_h bytes1;
}

// In the order in which they are sent.
struct headers_t {
    packet_in_h packet_in;
    packet_out_h packet_out;
    fabric_window_update_h window_update;
    ethernet_h ethernet;
    hello_h hello;
    group_mac_h group_mac;
    vlan_h vlan;
    vlan_h inner_vlan;
    arp_h arp;
    signal_h signal;
    fabric_heartbeat_h heartbeat;
    marker_h marker;
    ipv4_h ipv4;
    ipv4_options_h ipv4_options;
    ipv6_h ipv6;
#ifdef USER_HEADERS
    USER_HEADERS user;
#endif
    fabric_body_t body;
}

// Metadata
//
// BMv2 clears each metadata field for each packet, but of a header only its validity. The controller spares it the
// fields that are always written before they are read (controller/p4rt/passes). The next two groups are not of that
// kind, and few packets need them, so they are headers that are never sent.

// What multicast's tables match.
header fabric_group_h {
    bit<8> form;
    bit<24> tree;
    bit<128> address;  // 0 for a frame that is for every host
}

// The link monitor of the port that a frame leaves by, and what it has decided. Egress clones inherit it.
header fabric_monitor_h {
    port_t port;
    bit<8> label;
    bit<32> epoch;
    micros_t timeout;
    micros_t transit;
    micros_t retry;
    micros_t now;
    bool turned;
    bool report;
    bit<6> padding;
}

// The entry of the hold that a packet has met: see hold.p4.
struct fabric_hold_t {
    bit<32> index;
    bit<64> secret;
    bit<32> timeout_us;
    bit<32> burst;
    bit<32> gap_us;
}

struct metadata_t {
    // How it arrived. A packet that is resubmitted or recirculated loses its port and its time, and brings them here.
    @field_list(KEEP_ARRIVAL) port_t port;
    @field_list(KEEP_ARRIVAL) micros_t arrived_at;
    @field_list(KEEP_ARRIVAL) bool to_park;  // it has been resubmitted, to be parsed to its last byte
    bool from_link;

    // Its label, and what travels with that. The prefix is 0 while it has none.
    bit<16> prefix;
    number_t src;
    number_t dst;
    tag_t tag;

    // What it carries, as it arrived. Each is 0 where the frame has none.
    bit<12> vlan;
    bit<4> ip_version;
    bit<6> dscp;
    bit<8> protocol;
    bit<16> src_port;
    bit<16> dst_port;

    // What the stages have found.
    fabric_group_h group;  // valid if it is for a group of hosts
    bit<2> colour;  // from its flow's meter
    bit<8> bypass_label;
    bit<32> bypass_epoch;
    fabric_hold_t hold;
    bool releasing;  // it was a marker or a token, and has just turned into a parked packet
    mac_t host_mac;  // of its destination
    bool to_host;  // this is its last switch
    micros_t egress_idle_until;  // before this time, egress has nothing to do for it
    fabric_monitor_h monitor;
    @field_list(FABRIC_KEEP_MONITOR) bool monitored;  // it has met a link monitor; a clone with this is its own

    // For hooks.
    bool sent;  // by the controller, to a port
    bit<8> entered;  // Out.ENTER or Out.FLOOD, if the controller has given it back
    @field_list(KEEP_ARRIVAL) bool released;  // it has left a hold, and has been recirculated to be parsed
    bit<1> return_lane;
    @field_list(FABRIC_KEEP_MONITOR) bool hooked;  // a hook has seen it
    bool steered;  // and has said where it goes

#ifdef USER_METADATA
    USER_METADATA user;
#endif
}
