// A count-min sketch of the packets that each pair of addresses sends, kept at their first switch.
// Each row has a hash of its own. Pairs may share a cell, so the least of a pair's cells is the best estimate.

#include <hitless/headers.p4>

const bit<32> WIDTH = 251;

control Sketch(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<bit<32>>(3 * WIDTH) cells;  // three rows, one after the other

    action count(bit<32> row, bit<32> factor) {
        bit<32> cell;
        bit<32> seen;
        // A CRC is linear, so a mere seed would make the same pairs meet in every row. A factor does not.
        hash(cell, HashAlgorithm.crc32, row * WIDTH, {hdr.ipv4.src * factor, hdr.ipv4.dst * factor}, WIDTH);
        cells.read(seen, cell);
        cells.write(cell, seen + 1);
    }

    apply {
        if (hdr.ipv4.isValid() && hdr.ipv4.ttl == 1) {
            std.egress_spec = CPU_PORT;  // this asks the app for a report
        } else if (hdr.ipv4.isValid() && !meta.from_link) {
            count(0, 1);
            count(1, 40503);
            count(2, 69069);
        }
    }
}

#define USER_INGRESS Sketch
#include <hitless/main.p4>
