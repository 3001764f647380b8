// Holds the packets that arrive by a flow's new path until an end marker arrives by its old one.
// docs/delay-queue.md tells the whole story. All state is touched in ingress, which is one thread.

#include "parking.p4"

const bit<32> HOLDS = 64;  // as deep as an egress queue, so that no token is ever dropped

enum bit<2> Phase { HOLDING = 0, OPEN = 1, GAVE_UP = 2, TOO_LARGE = 3 }

control DelayQueue(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Parking() parking;

    // A hold is a list of slots, linked through `following`. Free slots form one more such list.
    register<bit<64>>(HOLDS) owner;     // the secret of the entry that last used this hold
    register<bit<2>>(HOLDS) phases;
    register<bit<48>>(HOLDS) since;     // when its first packet came; 0 before that
    register<bit<32>>(HOLDS) first;
    register<bit<32>>(HOLDS) last;
    register<bit<32>>(HOLDS) waiting;
    register<bit<32>>(HOLDS) total;
    register<bit<32>>(HOLDS) allowed;   // how many more packets the last marker may release
    WITH_HOOKS(register<bit<32>>(HOLDS) returning;)  // released, but still on their way back to ingress
    register<bit<32>>(SLOTS) following;
    register<bit<32>>(1) first_free;
    register<bit<32>>(1) in_use;
    register<bit<32>>(1) ever_used;     // slots from here up are free, and on no list

    action hold(bit<8> index, bit<64> secret, bit<32> timeout_us) {
        meta.hold = { (bit<32>) index, secret, (bit<48>) timeout_us };
    }

    table holds {
        key = {
            meta.src: exact @name("src");
            meta.dst: exact @name("dst");
            meta.port: exact @name("port");
            meta.tag: exact @name("tag");
        }
        actions = { hold; @defaultonly NoAction; }
        const default_action = NoAction;
        size = HOLDS;
    }

    bit<32> value;  // of some register, for a line or two

    // Puts the run of `slots` slots from `from` to `to` on the free list.
    action give_back(in bit<32> from, in bit<32> to, in bit<32> slots) {
        first_free.read(value, 0);
        following.write(to, value);
        first_free.write(0, from);
        in_use.read(value, 0);
        value = value - slots;
        in_use.write(0, value);
    }

    apply {
        if (!holds.apply().hit) {
            // Nothing is held here.
        } else if (!hdr.marker.isValid() || hdr.marker.hops == 0 && hdr.marker.secret == meta.hold.secret) {
            bit<32> id = meta.hold.index;
            bit<64> previous;
            bit<2> phase;
            bit<32> count;
            bit<32> slot;
            bit<32> tail;
            bool store = false;

            owner.read(previous, id);
            waiting.read(count, id);
            first.read(slot, id);
            last.read(tail, id);
            WITH_HOOKS(bit<32> underway; returning.read(underway, id);)
            if (previous != meta.hold.secret) {
                // A new entry starts afresh, and frees what an entry that was never opened left behind.
                if (count != 0) {
                    give_back(slot, tail, count);
                }
                count = 0;
                WITH_HOOKS(underway = 0;)
                owner.write(id, meta.hold.secret);
                phases.write(id, Phase.HOLDING);
                since.write(id, 0);
                total.write(id, 0);
            }
            phases.read(phase, id);

            if (hdr.marker.isValid()) {
                if (phase == Phase.HOLDING) {
                    phase = Phase.OPEN;
                }
                bit<32> left;
                allowed.read(left, id);
                if (hdr.signal.kind == Signal.MARKER) {
                    left = hdr.marker.held;
                    if (left == 0) {
                        left = 0xffffffff;
                    }
                }
#ifdef HOOKS
                if (count == 0 && underway != 0) {
                    // Newcomers must not overtake those packets, so the token goes round with nothing to release.
                    hdr.marker.setInvalid();
                    mark_to_drop(std);
                    meta.next = Next.DONE;
                    meta.releasing = true;
                } else
#endif
                if (count == 0) {
                    total.read(hdr.marker.held, id);
                    hdr.marker.outcome = Outcome.RELEASED;
                    if (phase == Phase.GAVE_UP) {
                        hdr.marker.outcome = Outcome.GAVE_UP;
                    } else if (phase == Phase.TOO_LARGE) {
                        hdr.marker.outcome = Outcome.TOO_LARGE;
                    }
                } else if (left == 0 && phase == Phase.OPEN) {
                    // More would overflow the next link's queue. It holds on, with new patience, for another marker.
                    phase = Phase.HOLDING;
                    since.write(id, 0);
                    hdr.marker.outcome = Outcome.PAUSED;
                } else {
                    left = left - 1;
                    allowed.write(id, left);
                    following.read(value, slot);
                    first.write(id, value);
                    give_back(slot, slot, 1);
                    count = count - 1;
                    hdr.signal.setInvalid();
                    hdr.marker.setInvalid();
                    meta.releasing = true;
                    WITH_HOOKS(meta.released = true; underway = underway + 1;)
                }
#ifdef HOOKS
            } else if (meta.released) {
                underway = underway |-| 1;
#endif
            } else if (phase == Phase.HOLDING || phase == Phase.OPEN && (count != 0 WITH_HOOKS(|| underway != 0))) {
                bit<32> used;
                in_use.read(used, 0);
                if (std.packet_length > LARGEST_PARKED_BYTES) {
                    phase = Phase.TOO_LARGE;
                } else if (used == SLOTS) {
                    phase = Phase.GAVE_UP;
                } else if (std.instance_type != RESUBMITTED) {
                    bit<48> start;
                    since.read(start, id);
                    if (start == 0) {
                        start = std.ingress_global_timestamp;
                        since.write(id, start);
                    }
                    if (phase == Phase.HOLDING && std.ingress_global_timestamp > start + meta.hold.patience) {
                        phase = Phase.GAVE_UP;
                    } else {
                        // Comes straight back, ahead of all other input, parsed to its last byte.
                        meta.body_bytes = (bit<11>) (std.packet_length - ETHERNET_BYTES);
                        meta.next = Next.DONE;
                        resubmit_preserving_field_list(KEEP_ARRIVAL);
                    }
                } else {
                    ever_used.read(value, 0);
                    if (used == value) {
                        slot = value;
                        value = value + 1;
                        ever_used.write(0, value);
                    } else {
                        first_free.read(slot, 0);
                        following.read(value, slot);
                        first_free.write(0, value);
                    }
                    if (count == 0) {
                        first.write(id, slot);
                    } else {
                        following.write(tail, slot);
                    }
                    last.write(id, slot);
                    used = used + 1;
                    in_use.write(0, used);
                    total.read(value, id);
                    value = value + 1;
                    total.write(id, value);
                    count = count + 1;
                    store = true;
                    mark_to_drop(std);
                    meta.next = Next.DONE;
                }
            }
            phases.write(id, phase);
            waiting.write(id, count);
            WITH_HOOKS(returning.write(id, underway);)
            if (store || meta.releasing WITH_HOOKS(&& meta.released)) {
                parking.apply(hdr, slot, meta.body_bytes, store);
                meta.prefix = hdr.ethernet.dst[47:32];
            }
        }
    }
}
