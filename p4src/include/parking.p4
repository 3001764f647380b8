// Keeps whole packets in registers, one slot each.

const bit<32> SLOTS = 1024;

control Parking(inout headers_t hdr, inout metadata_t meta) {
    register<bit<128>>(SLOTS) head;  // the Ethernet header, with the body's length in the low bits

#define BLOCK_REGISTER(N) register<bit<2048>>(SLOTS) block##N;
#define PIECE_REGISTER(BYTES) register<bit<(8 * BYTES)>>(SLOTS) piece##BYTES;
    FOR_EACH_BLOCK(BLOCK_REGISTER)
    FOR_EACH_PIECE(PIECE_REGISTER)

#define STORE(NAME) if (hdr.NAME.isValid()) { NAME.write(meta.hold.slot, hdr.NAME.data); }
#define STORE_BLOCK(N) STORE(block##N)
#define STORE_PIECE(BYTES) STORE(piece##BYTES)
#define LOAD(NAME, PRESENT) if (PRESENT) { hdr.NAME.setValid(); NAME.read(hdr.NAME.data, meta.hold.slot); }
#define LOAD_BLOCK(N) LOAD(block##N, length >= 256 * N)
#define LOAD_PIECE(BYTES) LOAD(piece##BYTES, length & BYTES != 0)

    apply {
        if (meta.hold.store) {
            meta.hold.head = hdr.ethernet.dst ++ hdr.ethernet.src ++ hdr.ethernet.ether_type
                             ++ (bit<16>) meta.body_bytes;
            head.write(meta.hold.slot, meta.hold.head);
            FOR_EACH_BLOCK(STORE_BLOCK)
            FOR_EACH_PIECE(STORE_PIECE)
        } else {
            head.read(meta.hold.head, meta.hold.slot);
            hdr.ethernet = { meta.hold.head[127:80], meta.hold.head[79:32], meta.hold.head[31:16] };
            bit<16> length = meta.hold.head[15:0];
            FOR_EACH_BLOCK(LOAD_BLOCK)
            FOR_EACH_PIECE(LOAD_PIECE)
        }
    }
}
