// Puts a user's parser and controls into the program. Only a build that includes hitless/main.p4 has this file.
//
// The user's ingress comes after the delay queue, because parking keeps a packet as it arrived. A released packet is
// only bytes, so it recirculates once to be parsed. A frame that goes to the controller has not been seen yet: it
// comes back by Out.ENTER or Out.FLOOD, and is seen then.

// The user's tables are named after their own controls, as in MyIngress.acl.
#define QUOTED(TEXT) #TEXT
#define TOP_LEVEL(NAME) QUOTED(.NAME)

const bit<9> FIRST_RETURN_PORT = 240;  // eight queues, two for each egress thread, so that none overflows
const bit<32> CLONED_IN_EGRESS = 2;

#define IS_HOST_FRAME (hdr.ethernet.isValid() && !hdr.signal.isValid() && !hdr.arp.isValid())

parser HookedParser(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricParser() fabric;
#ifdef USER_PARSER
    USER_PARSER() user;
#endif

    state start {
        fabric.apply(packet, hdr, meta, std);
        transition select(std.instance_type, hdr.ethernet.isValid(), hdr.signal.isValid(), hdr.arp.isValid(),
                          hdr.hello.isValid(), meta.sent) {
            (RESUBMITTED, _, _, _, _, _): accept;
            (_, true, false, false, false, false): host_frame;
            default: accept;
        }
    }

    state host_frame {
#ifdef USER_PARSER
        user.apply(packet, hdr, meta, std);
#endif
        transition accept;
    }
}

// Gives a frame that comes back, from the controller or from a hold, the port by which it first arrived.
control Arrival(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        meta.arrived_to = hdr.ethernet.dst;
        if (meta.released) {
            meta.port = meta.release_port;
            std.ingress_port = (bit<9>) meta.port;
            std.ingress_global_timestamp = meta.release_time;
        } else if (hdr.packet_out.isValid() && (hdr.packet_out.how == Out.ENTER || hdr.packet_out.how == Out.FLOOD)) {
            meta.entered = hdr.packet_out.how;
            meta.port = hdr.packet_out.port;
            std.ingress_port = (bit<9>) meta.port;
            hdr.packet_out.setInvalid();
        }
    }
}

control IngressHook(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
#ifdef USER_INGRESS
    @name(TOP_LEVEL(USER_INGRESS)) USER_INGRESS() user;
#endif

    apply {
        if (meta.entered != 0 && meta.next == Next.PUNT) {
            meta.next = Next.DROP;
            meta.reason = Reason.NOT_CARRIED;
        }
        if ((meta.next == Next.FORWARD || std.mcast_grp != 0 && meta.next == Next.DONE)
            && IS_HOST_FRAME && !meta.releasing) {
            bit<16> group = std.mcast_grp;
            mac_t label = hdr.ethernet.dst;
            hdr.ethernet.dst = meta.arrived_to;
            meta.hooked = true;
            std.ingress_port = (bit<9>) meta.port;  // which a frame loses on its way off a bypass
            std.egress_spec = 0;
            std.mcast_grp = 0;
#ifdef USER_INGRESS
            user.apply(hdr, meta, std);
#endif
            if (std.egress_spec == DROP_PORT) {
                meta.next = Next.DROP;
                meta.reason = Reason.BY_HOOK;
            } else if (std.egress_spec != 0 || std.mcast_grp != 0) {
                meta.next = std.egress_spec == CPU_PORT ? Next.PUNT : Next.DONE;
                meta.steered = true;
                if (!meta.from_link) {
                    hdr.group_mac.setInvalid();
                }
            } else {
                std.mcast_grp = group;
                hdr.ethernet.dst = label;
            }
        }
    }
}

// Sends a packet that has just been released round once more. Its egress port has chosen the thread by now.
control SendBack(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (meta.released) {
            hdr.ethernet.dst = meta.prefix ++ meta.dst;
            hdr.ethernet.src = meta.tag ++ meta.src;
            meta.release_port = meta.port;
            std.egress_spec = FIRST_RETURN_PORT + (bit<9>) (meta.return_lane ++ std.egress_spec[1:0]);
        }
    }
}

control EgressHook(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
#ifdef USER_EGRESS
    @name(TOP_LEVEL(USER_EGRESS)) USER_EGRESS() user;
#endif

    apply {
        bool users_clone = (std.instance_type == CLONED || std.instance_type == CLONED_IN_EGRESS) && IS_HOST_FRAME;
        bool copy = std.instance_type == REPLICATED && !meta.steered;  // one to the CPU port is for hosts too
        bool to_cpu = std.egress_port == CPU_PORT;
        hdr.packet_in.to_app = (bit<8>) (bit<1>) (users_clone || meta.steered);
        if (meta.releasing) {
            meta.release_time = std.egress_global_timestamp;
            recirculate_preserving_field_list(KEEP_RELEASE);
        } else if (users_clone || meta.steered || meta.hooked && (copy || !to_cpu) && std.egress_spec != DROP_PORT) {
            hdr.packet_out.setInvalid();
            meta.to_host = meta.host_mac != 0 || meta.steered && !to_cpu
                           || copy && hdr.ethernet.dst[47:32] != GROUP_PREFIX;
            ethernet_h label = hdr.ethernet;
#ifdef USER_EGRESS
            user.apply(hdr, meta, std);
#endif
            if (!(meta.to_host || to_cpu || users_clone)) {
                hdr.ethernet.dst = label.dst;
                hdr.ethernet.src = label.src;
            }
            meta.sum_ipv4 = hdr.ipv4.isValid() && (hdr.ipv4.ihl == 5 || hdr.ipv4_options.isValid());
        }
    }
}

control HookedChecksums(inout headers_t hdr, inout metadata_t meta) {
#ifdef USER_CHECKSUMS
    USER_CHECKSUMS() user;
#endif

    apply {
        update_checksum(
            meta.sum_ipv4,
            {
                hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.tos, hdr.ipv4.length, hdr.ipv4.id, hdr.ipv4.flags,
                hdr.ipv4.offset, hdr.ipv4.ttl, hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4_options.data
            },
            hdr.ipv4.checksum,
            HashAlgorithm.csum16);
#ifdef USER_CHECKSUMS
        user.apply(hdr, meta);
#endif
    }
}
