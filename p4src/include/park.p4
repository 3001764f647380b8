// The delay queue, part 1 of 3: parking keeps a whole packet in registers. hold.p4 decides which packets are parked,
// and release.p4 lets them go. docs/explanation/moves.md tells the story.
// Only ingress, which is one thread, uses this state.

const bit<32> HOLDS = 64;
const bit<32> SLOTS = 1024;  // one for each packet, shared by all holds
const bit<32> FABRIC_SPARE_SLOTS = 64;  // further ones, for what arrives while a full hold opens by itself
const bit<32> FABRIC_ALL_SLOTS = SLOTS + FABRIC_SPARE_SLOTS;

const bit<32> HOOK_HEADER_BYTES = 200;  // room in a slot for a user's headers
const bit<32> LARGEST_PARKED_BYTES = 1569 + (FABRIC_HAS_HOOKS ? HOOK_HEADER_BYTES : 0);

// A hold's packets are a linked list of slots. The free slots are one more such list.
register<bit<32>>(HOLDS) fabric_first;
register<bit<32>>(HOLDS) fabric_last;
register<bit<32>>(HOLDS) fabric_waiting;  // the length of the list
register<bit<32>>(FABRIC_ALL_SLOTS) fabric_next;
register<bit<32>>(1) fabric_first_free;
register<bit<32>>(1) fabric_slots_in_use;
register<bit<32>>(1) fabric_slots_ever_used;  // slots from here up are free, and on no list

// What a slot holds.
register<bit<16>>(FABRIC_ALL_SLOTS) fabric_length;
register<bit<112>>(FABRIC_ALL_SLOTS) fabric_ethernet;
register<bit<2048>>(FABRIC_ALL_SLOTS * 4) fabric_bytes1024;
register<bit<2048>>(FABRIC_ALL_SLOTS * 2) fabric_bytes512;
register<bit<2048>>(FABRIC_ALL_SLOTS) fabric_bytes256;
register<bit<1024>>(FABRIC_ALL_SLOTS) fabric_bytes128;
register<bit<512>>(FABRIC_ALL_SLOTS) fabric_bytes64;
register<bit<256>>(FABRIC_ALL_SLOTS) fabric_bytes32;
register<bit<128>>(FABRIC_ALL_SLOTS) fabric_bytes16;
register<bit<64>>(FABRIC_ALL_SLOTS) fabric_bytes8;
register<bit<32>>(FABRIC_ALL_SLOTS) fabric_bytes4;
register<bit<16>>(FABRIC_ALL_SLOTS) fabric_bytes2;
register<bit<8>>(FABRIC_ALL_SLOTS) fabric_bytes1;

// Takes all that follows the Ethernet header: one piece for each bit of its `length`.
parser FabricBodyParser(packet_in packet, out fabric_body_t body, in bit<32> length) {
    state start    { transition select(length) { 1024 &&& 1024: take1024; default: test512; } }
    state take1024 { packet.extract(body.bytes1024); transition test512; }
    state test512  { transition select(length) { 512 &&& 512: take512; default: test256; } }
    state take512  { packet.extract(body.bytes512); transition test256; }
    state test256  { transition select(length) { 256 &&& 256: take256; default: test128; } }
    state take256  { packet.extract(body.bytes256); transition test128; }
    state test128  { transition select(length) { 128 &&& 128: take128; default: test64; } }
    state take128  { packet.extract(body.bytes128); transition test64; }
    state test64   { transition select(length) { 64 &&& 64: take64; default: test32; } }
    state take64   { packet.extract(body.bytes64); transition test32; }
    state test32   { transition select(length) { 32 &&& 32: take32; default: test16; } }
    state take32   { packet.extract(body.bytes32); transition test16; }
    state test16   { transition select(length) { 16 &&& 16: take16; default: test8; } }
    state take16   { packet.extract(body.bytes16); transition test8; }
    state test8    { transition select(length) { 8 &&& 8: take8; default: test4; } }
    state take8    { packet.extract(body.bytes8); transition test4; }
    state test4    { transition select(length) { 4 &&& 4: take4; default: test2; } }
    state take4    { packet.extract(body.bytes4); transition test2; }
    state test2    { transition select(length) { 2 &&& 2: take2; default: test1; } }
    state take2    { packet.extract(body.bytes2); transition test1; }
    state test1    { transition select(length) { 1 &&& 1: take1; default: accept; } }
    state take1    { packet.extract(body.bytes1); transition accept; }
}

// Moves a packet that has been parsed so into a slot. Only its Ethernet header is left.
control FabricStore(inout headers_t hdr, in bit<32> slot, in bit<32> length) {
    apply {
        fabric_length.write(slot, (bit<16>) length);
        fabric_ethernet.write(slot, hdr.ethernet.dst ++ hdr.ethernet.src ++ hdr.ethernet.ether_type);
        if (hdr.body.bytes1024.isValid()) {
            fabric_bytes1024.write(4 * slot, hdr.body.bytes1024.a);
            fabric_bytes1024.write(4 * slot + 1, hdr.body.bytes1024.b);
            fabric_bytes1024.write(4 * slot + 2, hdr.body.bytes1024.c);
            fabric_bytes1024.write(4 * slot + 3, hdr.body.bytes1024.d);
            hdr.body.bytes1024.setInvalid();
        }
        if (hdr.body.bytes512.isValid()) {
            fabric_bytes512.write(2 * slot, hdr.body.bytes512.a);
            fabric_bytes512.write(2 * slot + 1, hdr.body.bytes512.b);
            hdr.body.bytes512.setInvalid();
        }
        if (hdr.body.bytes256.isValid()) {
            fabric_bytes256.write(slot, hdr.body.bytes256.data);
            hdr.body.bytes256.setInvalid();
        }
        if (hdr.body.bytes128.isValid()) {
            fabric_bytes128.write(slot, hdr.body.bytes128.data);
            hdr.body.bytes128.setInvalid();
        }
        if (hdr.body.bytes64.isValid()) {
            fabric_bytes64.write(slot, hdr.body.bytes64.data);
            hdr.body.bytes64.setInvalid();
        }
        if (hdr.body.bytes32.isValid()) {
            fabric_bytes32.write(slot, hdr.body.bytes32.data);
            hdr.body.bytes32.setInvalid();
        }
        if (hdr.body.bytes16.isValid()) {
            fabric_bytes16.write(slot, hdr.body.bytes16.data);
            hdr.body.bytes16.setInvalid();
        }
        if (hdr.body.bytes8.isValid()) {
            fabric_bytes8.write(slot, hdr.body.bytes8.data);
            hdr.body.bytes8.setInvalid();
        }
        if (hdr.body.bytes4.isValid()) {
            fabric_bytes4.write(slot, hdr.body.bytes4.data);
            hdr.body.bytes4.setInvalid();
        }
        if (hdr.body.bytes2.isValid()) {
            fabric_bytes2.write(slot, hdr.body.bytes2.data);
            hdr.body.bytes2.setInvalid();
        }
        if (hdr.body.bytes1.isValid()) {
            fabric_bytes1.write(slot, hdr.body.bytes1.data);
            hdr.body.bytes1.setInvalid();
        }
    }
}

// Makes this packet the one that a slot holds.
control FabricLoad(inout headers_t hdr, in bit<32> slot, in bit<16> length) {
    apply {
        bit<112> ethernet;
        fabric_ethernet.read(ethernet, slot);
        hdr.ethernet = { ethernet[111:64], ethernet[63:16], ethernet[15:0] };
        bit<16> rest = length - (bit<16>) ETHERNET_BYTES;
        if (rest & 1024 != 0) {
            hdr.body.bytes1024.setValid();
            fabric_bytes1024.read(hdr.body.bytes1024.a, 4 * slot);
            fabric_bytes1024.read(hdr.body.bytes1024.b, 4 * slot + 1);
            fabric_bytes1024.read(hdr.body.bytes1024.c, 4 * slot + 2);
            fabric_bytes1024.read(hdr.body.bytes1024.d, 4 * slot + 3);
        }
        if (rest & 512 != 0) {
            hdr.body.bytes512.setValid();
            fabric_bytes512.read(hdr.body.bytes512.a, 2 * slot);
            fabric_bytes512.read(hdr.body.bytes512.b, 2 * slot + 1);
        }
        if (rest & 256 != 0) {
            hdr.body.bytes256.setValid();
            fabric_bytes256.read(hdr.body.bytes256.data, slot);
        }
        if (rest & 128 != 0) {
            hdr.body.bytes128.setValid();
            fabric_bytes128.read(hdr.body.bytes128.data, slot);
        }
        if (rest & 64 != 0) {
            hdr.body.bytes64.setValid();
            fabric_bytes64.read(hdr.body.bytes64.data, slot);
        }
        if (rest & 32 != 0) {
            hdr.body.bytes32.setValid();
            fabric_bytes32.read(hdr.body.bytes32.data, slot);
        }
        if (rest & 16 != 0) {
            hdr.body.bytes16.setValid();
            fabric_bytes16.read(hdr.body.bytes16.data, slot);
        }
        if (rest & 8 != 0) {
            hdr.body.bytes8.setValid();
            fabric_bytes8.read(hdr.body.bytes8.data, slot);
        }
        if (rest & 4 != 0) {
            hdr.body.bytes4.setValid();
            fabric_bytes4.read(hdr.body.bytes4.data, slot);
        }
        if (rest & 2 != 0) {
            hdr.body.bytes2.setValid();
            fabric_bytes2.read(hdr.body.bytes2.data, slot);
        }
        if (rest & 1 != 0) {
            hdr.body.bytes1.setValid();
            fabric_bytes1.read(hdr.body.bytes1.data, slot);
        }
    }
}

// Adds a free slot to the end of a hold's list, which has `waiting` packets. The caller has seen that there is one.
control FabricAppendSlot(in bit<32> hold, in bit<32> waiting, in bit<32> in_use, out bit<32> slot) {
    apply {
        fabric_slots_ever_used.read(slot, 0);
        if (slot == in_use) {
            fabric_slots_ever_used.write(0, slot + 1);
        } else {
            bit<32> next_free;
            fabric_first_free.read(slot, 0);
            fabric_next.read(next_free, slot);
            fabric_first_free.write(0, next_free);
        }
        if (waiting == 0) {
            fabric_first.write(hold, slot);
        } else {
            bit<32> last;
            fabric_last.read(last, hold);
            fabric_next.write(last, slot);
        }
        fabric_last.write(hold, slot);
        fabric_waiting.write(hold, waiting + 1);
        fabric_slots_in_use.write(0, in_use + 1);
    }
}

// Puts the `count` slots that lead from `first` to `last` on the free list.
control FabricFreeSlots(in bit<32> first, in bit<32> last, in bit<32> count) {
    apply {
        bit<32> first_free;
        bit<32> in_use;
        fabric_first_free.read(first_free, 0);
        fabric_next.write(last, first_free);
        fabric_first_free.write(0, first);
        fabric_slots_in_use.read(in_use, 0);
        fabric_slots_in_use.write(0, in_use - count);
    }
}
