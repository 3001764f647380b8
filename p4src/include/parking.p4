// Keeps whole packets in registers, one slot each.

const bit<32> SLOTS = 1024;

control Parking(inout headers_t hdr, in bit<32> slot, in bit<11> body_bytes, in bool store) {
    register<bit<224>>(SLOTS) head;  // the source MAC and the IPv4 header, with the body's length in the low bits

#define BLOCK_REGISTER(N) register<bit<2048>>(SLOTS) block##N;
#define PIECE_REGISTER(BYTES) register<bit<(8 * BYTES)>>(SLOTS) piece##BYTES;
    FOR_EACH_BLOCK(BLOCK_REGISTER)
    FOR_EACH_PIECE(PIECE_REGISTER)

#define STORE(NAME) if (hdr.NAME.isValid()) { NAME.write(slot, hdr.NAME.data); }
#define STORE_BLOCK(N) STORE(block##N)
#define STORE_PIECE(BYTES) STORE(piece##BYTES)
#define LOAD(NAME, PRESENT) if (PRESENT) { hdr.NAME.setValid(); NAME.read(hdr.NAME.data, slot); }
#define LOAD_BLOCK(N) LOAD(block##N, length >= 256 * N)
#define LOAD_PIECE(BYTES) LOAD(piece##BYTES, length & BYTES != 0)

    apply {
        if (store) {
            head.write(slot, hdr.ethernet.src
                ++ hdr.ipv4.version ++ hdr.ipv4.ihl ++ hdr.ipv4.tos ++ hdr.ipv4.length
                ++ hdr.ipv4.id ++ hdr.ipv4.flags ++ hdr.ipv4.offset
                ++ hdr.ipv4.ttl ++ hdr.ipv4.protocol ++ hdr.ipv4.checksum
                ++ hdr.ipv4.src ++ hdr.ipv4.dst ++ (bit<16>) body_bytes);
            FOR_EACH_BLOCK(STORE_BLOCK)
            FOR_EACH_PIECE(STORE_PIECE)
        } else {
            bit<224> bits;
            head.read(bits, slot);
            hdr.ethernet.src = bits[223:176];
            hdr.ethernet.ether_type = ETHER_IPV4;
            hdr.ipv4 = {
                bits[175:172], bits[171:168], bits[167:160], bits[159:144],
                bits[143:128], bits[127:125], bits[124:112],
                bits[111:104], bits[103:96], bits[95:80],
                bits[79:48], bits[47:16]
            };
            bit<16> length = bits[15:0];
            FOR_EACH_BLOCK(LOAD_BLOCK)
            FOR_EACH_PIECE(LOAD_PIECE)
        }
    }
}
