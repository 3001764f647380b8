// Hosts are told that every gateway has the fabric's MAC. When they check that again, the switch answers by itself.

control Gateway(inout headers_t hdr, inout standard_metadata_t std) {
    apply {
        ipv4_t gateway = hdr.arp.target;
        hdr.arp.operation = ARP_REPLY;
        hdr.arp.target = hdr.arp.sender;
        hdr.arp.target_mac = hdr.arp.sender_mac;
        hdr.arp.sender = gateway;
        hdr.arp.sender_mac = FABRIC_MAC;
        hdr.ethernet.dst = hdr.arp.target_mac;
        hdr.ethernet.src = FABRIC_MAC;
        std.egress_spec = std.ingress_port;
        exit;
    }
}
