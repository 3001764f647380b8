// Holds the packets that arrive by a flow's new path until an end marker arrives by its old one.
// docs/delay-queue.md tells the whole story. All state is touched in ingress, which is one thread.

#include "parking.p4"

const bit<32> HOLDS = 64;  // as deep as an egress queue, so that no token is ever dropped

enum bit<7> Phase { HOLDING = 0, OPEN = 1, GAVE_UP = 2, TOO_LARGE = 3 }

control DelayQueue(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Parking() parking;

    // A hold is a list of slots, linked through `following`. Free slots form one more such list.
    register<bit<64>>(HOLDS) owner;     // the secret of the entry that last used this hold
    register<bit<7>>(HOLDS) phases;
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
        meta.hold.setValid();
        meta.hold.id = (bit<32>) index;
        meta.hold.secret = secret;
        meta.hold.patience = (micros_t) timeout_us;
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

    // Puts the run of `slots` slots from `from` to `to` on the free list.
    action give_back(in bit<32> from, in bit<32> to, in bit<32> slots) {
        first_free.read(meta.hold.value, 0);
        following.write(to, meta.hold.value);
        first_free.write(0, from);
        in_use.read(meta.hold.value, 0);
        meta.hold.value = meta.hold.value - slots;
        in_use.write(0, meta.hold.value);
    }

    apply {
        if (!holds.apply().hit) {
            // Nothing is held here.
        } else if (hdr.marker.isValid() && (hdr.marker.hops != 0 || hdr.marker.secret != meta.hold.secret)) {
            meta.hold.setInvalid();  // the marker is for another hold
        } else {
            meta.hold.store = false;
            owner.read(meta.hold.last_secret, meta.hold.id);
            waiting.read(meta.hold.count, meta.hold.id);
            first.read(meta.hold.slot, meta.hold.id);
            last.read(meta.hold.tail, meta.hold.id);
            WITH_HOOKS(returning.read(meta.hold.underway, meta.hold.id);)
            if (meta.hold.last_secret != meta.hold.secret) {
                // A new entry starts afresh, and frees what an entry that was never opened left behind.
                if (meta.hold.count != 0) {
                    give_back(meta.hold.slot, meta.hold.tail, meta.hold.count);
                }
                meta.hold.count = 0;
                WITH_HOOKS(meta.hold.underway = 0;)
                owner.write(meta.hold.id, meta.hold.secret);
                phases.write(meta.hold.id, Phase.HOLDING);
                since.write(meta.hold.id, 0);
                total.write(meta.hold.id, 0);
            }
            phases.read(meta.hold.phase, meta.hold.id);

            if (hdr.marker.isValid()) {
                if (meta.hold.phase == Phase.HOLDING) {
                    meta.hold.phase = Phase.OPEN;
                }
                allowed.read(meta.hold.left, meta.hold.id);
                if (hdr.signal.kind == Signal.MARKER) {
                    meta.hold.left = hdr.marker.held;
                    if (meta.hold.left == 0) {
                        meta.hold.left = 0xffffffff;
                    }
                }
#ifdef HOOKS
                if (meta.hold.count == 0 && meta.hold.underway != 0) {
                    // Newcomers must not overtake those packets, so the token goes round with nothing to release.
                    hdr.marker.setInvalid();
                    mark_to_drop(std);
                    meta.next = Next.DONE;
                    meta.releasing = true;
                } else
#endif
                if (meta.hold.count == 0) {
                    total.read(hdr.marker.held, meta.hold.id);
                    hdr.marker.outcome = Outcome.RELEASED;
                    if (meta.hold.phase == Phase.GAVE_UP) {
                        hdr.marker.outcome = Outcome.GAVE_UP;
                    } else if (meta.hold.phase == Phase.TOO_LARGE) {
                        hdr.marker.outcome = Outcome.TOO_LARGE;
                    }
                } else if (meta.hold.left == 0 && meta.hold.phase == Phase.OPEN) {
                    // More would overflow the next link's queue. It holds on, with new patience, for another marker.
                    meta.hold.phase = Phase.HOLDING;
                    since.write(meta.hold.id, 0);
                    hdr.marker.outcome = Outcome.PAUSED;
                } else {
                    meta.hold.left = meta.hold.left - 1;
                    allowed.write(meta.hold.id, meta.hold.left);
                    following.read(meta.hold.value, meta.hold.slot);
                    first.write(meta.hold.id, meta.hold.value);
                    give_back(meta.hold.slot, meta.hold.slot, 1);
                    meta.hold.count = meta.hold.count - 1;
                    hdr.signal.setInvalid();
                    hdr.marker.setInvalid();
                    meta.releasing = true;
                    WITH_HOOKS(meta.released = true; meta.hold.underway = meta.hold.underway + 1;)
                }
#ifdef HOOKS
            } else if (meta.released) {
                meta.hold.underway = meta.hold.underway |-| 1;
#endif
            } else if (meta.hold.phase == Phase.HOLDING || meta.hold.phase == Phase.OPEN
                       && (meta.hold.count != 0 WITH_HOOKS(|| meta.hold.underway != 0))) {
                in_use.read(meta.hold.used, 0);
                if (std.packet_length > LARGEST_PARKED_BYTES) {
                    meta.hold.phase = Phase.TOO_LARGE;
                } else if (meta.hold.used == SLOTS) {
                    meta.hold.phase = Phase.GAVE_UP;
                } else if (std.instance_type != RESUBMITTED) {
                    since.read(meta.hold.start, meta.hold.id);
                    if (meta.hold.start == 0) {
                        meta.hold.start = std.ingress_global_timestamp;
                        since.write(meta.hold.id, meta.hold.start);
                    }
                    if (meta.hold.phase == Phase.HOLDING
                        && std.ingress_global_timestamp > meta.hold.start + meta.hold.patience) {
                        meta.hold.phase = Phase.GAVE_UP;
                    } else {
                        // Comes straight back, ahead of all other input, parsed to its last byte.
                        meta.body_bytes = (bit<11>) (std.packet_length - ETHERNET_BYTES);
                        meta.next = Next.DONE;
                        resubmit_preserving_field_list(KEEP_ARRIVAL);
                    }
                } else {
                    ever_used.read(meta.hold.value, 0);
                    if (meta.hold.used == meta.hold.value) {
                        meta.hold.slot = meta.hold.value;
                        meta.hold.value = meta.hold.value + 1;
                        ever_used.write(0, meta.hold.value);
                    } else {
                        first_free.read(meta.hold.slot, 0);
                        following.read(meta.hold.value, meta.hold.slot);
                        first_free.write(0, meta.hold.value);
                    }
                    if (meta.hold.count == 0) {
                        first.write(meta.hold.id, meta.hold.slot);
                    } else {
                        following.write(meta.hold.tail, meta.hold.slot);
                    }
                    last.write(meta.hold.id, meta.hold.slot);
                    meta.hold.used = meta.hold.used + 1;
                    in_use.write(0, meta.hold.used);
                    total.read(meta.hold.value, meta.hold.id);
                    meta.hold.value = meta.hold.value + 1;
                    total.write(meta.hold.id, meta.hold.value);
                    meta.hold.count = meta.hold.count + 1;
                    meta.hold.store = true;
                    mark_to_drop(std);
                    meta.next = Next.DONE;
                }
            }
            phases.write(meta.hold.id, meta.hold.phase);
            waiting.write(meta.hold.id, meta.hold.count);
            WITH_HOOKS(returning.write(meta.hold.id, meta.hold.underway);)
            if (meta.hold.store || meta.releasing WITH_HOOKS(&& meta.released)) {
                parking.apply(hdr, meta);
                meta.prefix = hdr.ethernet.dst[47:32];
            }
            WITH_HOOKS(meta.return_lane = meta.hold.id[0:0];)
            meta.hold.setInvalid();
        }
    }
}
