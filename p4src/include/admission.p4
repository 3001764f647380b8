// Sorts the frames of hosts that have no label. It ends those for the controller, and marks those for a group by
// making `meta.group` valid. The rest are for one host.

control Admission(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Gateway() gateway;

    apply {
        bool to_group = hdr.ethernet.dst[40:40] == 1;
        if (std.parser_error != error.NoError && !hdr.vlan.isValid() && meta.ip_version == 0) {
            FabricDrop.apply(std, Reason.MALFORMED);
        } else if (FABRIC_HAS_HOOKS && meta.entered == Out.FLOOD) {
            meta.group.setValid();
        } else if (!to_group && !meta.from_link) {
            // A host checks its neighbours by unicast ARP, and stops sending to one that does not answer. So that an
            // installed flow needs no controller, that takes the flow's rules, and for a gateway the switch answers.
            if (hdr.arp.isValid() && hdr.ethernet.dst == FABRIC_MAC) {
                if (hdr.arp.operation == ARP_REQUEST && hdr.arp.sender != 0) {
                    gateway.apply(hdr, std);
                }
                Punt.apply(hdr, meta, std);
            }
        } else if (hdr.arp.isValid() && (!to_group || hdr.ethernet.dst == BROADCAST_MAC)) {
            Punt.apply(hdr, meta, std);  // only the baselines pass ARP between switches
        } else if (!to_group) {
            FabricDrop.apply(std, Reason.NOT_CARRIED);
        } else if (meta.from_link || hdr.vlan.isValid()) {
            meta.group.setValid();
        } else if (hdr.ethernet.dst == BROADCAST_MAC && hdr.ipv4.isValid() && hdr.ipv4.dst != 0
                   && hdr.ipv4.dst < FIRST_IPV4_GROUP && hdr.ipv4.dst[7:0] != 255) {
            // A broadcast frame with one IPv4 address is for that host, unless that looks like a whole subnet's.
        } else if (meta.protocol == ICMPV6
                   && (meta.src_port == NEIGHBOUR_SOLICITATION || meta.src_port == NEIGHBOUR_ADVERTISEMENT)) {
            Punt.apply(hdr, meta, std);
        } else {
            meta.group.setValid();
        }
    }
}
