// Puts a user's parser and controls into the program: see docs/reference/p4.md. Each is empty unless they name it.
//
// The user's ingress comes after the delay queue, because parking keeps a packet as it arrived. A frame that goes to
// the controller has not been seen by it yet. It comes back by Out.ENTER or Out.FLOOD, and is seen then.
//
// P4's `exit` would end our stages too. So when the controller loads a program, it turns each `exit` that lies between
// the actions begin_hook and end_hook into a jump to the latter (controller/p4rt/passes). The condition `runs` is
// always true. It keeps p4c from throwing away what follows a hook that always exits.

const bit<32> CLONED_IN_EGRESS = 2;  // a value of instance_type

#ifndef USER_PARSER
parser FabricNoParser(packet_in packet, inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start { transition accept; }
}
#define USER_PARSER FabricNoParser
#endif

#ifndef USER_INGRESS
control FabricNoIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) { apply {} }
#define USER_INGRESS FabricNoIngress
#endif

#ifndef USER_EGRESS
control FabricNoEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) { apply {} }
#define USER_EGRESS FabricNoEgress
const bool FABRIC_HAS_EGRESS_HOOK = false;
#else
const bool FABRIC_HAS_EGRESS_HOOK = true;
#endif

#ifndef USER_CHECKSUMS
control FabricNoChecksums(inout headers_t hdr, inout metadata_t meta) { apply {} }
#define USER_CHECKSUMS FabricNoChecksums
#endif

// The user's tables are named after their own controls, as in MyIngress.acl.
#define QUOTED(TEXT) #TEXT
#define TOP_LEVEL(NAME) QUOTED(.NAME)

parser HookedParser(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricParser() fabric;
    USER_PARSER() user;

    state start {
        fabric.apply(packet, hdr, meta, std);
        transition select(hdr.ethernet.isValid() && !hdr.signal.isValid() && !hdr.arp.isValid() && !hdr.hello.isValid()
                          && !meta.sent && !(std.ingress_port == 0 && meta.to_park)) {
            true: host_frame;
            false: accept;
        }
    }

    state host_frame {
        user.apply(packet, hdr, meta, std);
        transition accept;
    }
}

// Ends a frame if an ingress hook has said where it goes, or has given it a priority for which a port has no queue.
// BMv2 would drop that one uncounted.
control FabricSteering(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action fabric_no_queue() {}

    table fabric_missing_queues {
        key = { std.priority: exact; }
        actions = { fabric_no_queue; }
        size = 8;
    }

    apply {
        if (std.priority != 0 && std.egress_spec != DROP_PORT) {
            if (fabric_missing_queues.apply().hit) {
                FabricDrop.apply(std, Reason.NO_QUEUE);
            }
        }
        if (std.egress_spec != 0 || std.mcast_grp != 0) {
            meta.group.setInvalid();
            meta.steered = true;
            if (std.egress_spec == DROP_PORT) {
                FabricDrop.apply(std, Reason.BY_HOOK);
            } else if (std.egress_spec > CPU_PORT && std.mcast_grp == 0) {
                FabricDrop.apply(std, Reason.NO_PORT);
            } else if (std.egress_spec == CPU_PORT) {
                Punt.apply(hdr, meta, std);
            }
            fabric_exit();
        }
    }
}

// At a frame's first switch, before its flow is chosen. So this hook can give the frame another destination.
#ifdef USER_EDGE
control FabricEdgeHook(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(TOP_LEVEL(USER_EDGE)) USER_EDGE() user;
    FabricSteering() steering;
    mac_t old_mac;
    ipv4_t old_address;
    bool runs;

    action begin_hook() {
        runs = true;
        old_mac = hdr.ethernet.dst;
        old_address = hdr.ipv4.dst;
        meta.prefix = LABEL_PREFIX;  // what it sends to the controller uses the allowance of flows' packets
    }

    action end_hook() {
        meta.hooked = true;
    }

    apply {
        if (!meta.group.isValid() && meta.entered == 0 && !hdr.arp.isValid()) {
            begin_hook();
            if (runs) {
                user.apply(hdr, meta, std);
            }
            end_hook();
            steering.apply(hdr, meta, std);
            if (hdr.ipv4.isValid() && hdr.ipv4.dst != old_address && hdr.ethernet.dst == old_mac) {
                hdr.ethernet.dst = FABRIC_MAC;  // as for a gateway, its IPv4 destination decides where it goes
            }
        }
    }
}
#else
control FabricEdgeHook(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) { apply {} }
#endif

control IngressHook(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(TOP_LEVEL(USER_INGRESS)) USER_INGRESS() user;
    FabricSteering() steering;
    mac_t old_mac;
    bit<16> old_group;
    bool runs;

    action begin_hook() {
        runs = true;
        old_mac = hdr.ethernet.dst;
        old_group = std.mcast_grp;
        std.mcast_grp = 0;
        std.ingress_port = (bit<9>) meta.port;  // which a frame loses on its way out of a hold or off a bypass
    }

    action end_hook() {
        meta.hooked = true;
    }

    apply {
        if (!hdr.signal.isValid() && !hdr.arp.isValid() && !meta.releasing) {
            begin_hook();
            if (runs) {
                user.apply(hdr, meta, std);
            }
            end_hook();
            steering.apply(hdr, meta, std);
            hdr.ethernet.dst = old_mac;
            std.mcast_grp = old_group;
        }
    }
}

control EgressHook(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(TOP_LEVEL(USER_EGRESS)) USER_EGRESS() user;
    mac_t old_dst;
    mac_t old_src;
    bool runs;

    action begin_hook() {
        runs = true;
        old_dst = hdr.ethernet.dst;
        old_src = hdr.ethernet.src;
    }

    action end_hook() {
        meta.hooked = true;
    }

    apply {
        bool users_clone = (std.instance_type == CLONED || std.instance_type == CLONED_IN_EGRESS)
                           && hdr.ethernet.isValid() && !hdr.signal.isValid() && !hdr.arp.isValid();
        bool copy = std.instance_type == REPLICATED && !meta.steered;  // one to the CPU port is for hosts too
        bool to_cpu = std.egress_port == CPU_PORT;
        hdr.packet_in.to_app = (bit<8>) (bit<1>) (users_clone || meta.steered);
        if (users_clone || meta.steered || meta.hooked && (copy || !to_cpu)) {
            hdr.packet_out.setInvalid();
            if (std.instance_type == CLONED_IN_EGRESS && meta.monitor.isValid() && !meta.monitored) {
                // The clone has inherited the link monitor's header, which BMv2 counts towards its length.
                std.packet_length = std.packet_length - fabric_monitor_h.minSizeInBytes();
            }
            meta.to_host = meta.to_host || meta.steered && !to_cpu || copy && hdr.ethernet.dst[47:32] != GROUP_PREFIX;
            begin_hook();
            if (runs) {
                user.apply(hdr, meta, std);
            }
            end_hook();
            if (std.egress_spec == DROP_PORT) {
                FabricDrop.apply(std, Reason.BY_HOOK);
            } else if (!meta.to_host && !to_cpu && !users_clone) {
                hdr.ethernet.dst = old_dst;
                hdr.ethernet.src = old_src;
            }
        }
    }
}

control HookedChecksums(inout headers_t hdr, inout metadata_t meta) {
    USER_CHECKSUMS() user;

    apply {
        update_checksum(
            meta.hooked && hdr.ipv4.isValid() && (hdr.ipv4.ihl == 5 || hdr.ipv4_options.isValid()),
            {
                hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.tos, hdr.ipv4.length, hdr.ipv4.id, hdr.ipv4.flags,
                hdr.ipv4.offset, hdr.ipv4.ttl, hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4_options.data
            },
            hdr.ipv4.checksum,
            HashAlgorithm.csum16);
        user.apply(hdr, meta);
    }
}
