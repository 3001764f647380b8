// The delay queue, part 3 of 3: holds. A hold parks the packets that arrive by a flow's new path until an end marker
// arrives by its old one. After that, newcomers queue behind the parked packets until none is left.

// For a packet of a flow that has a hold here.
control FabricHold(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricAppendSlot() append;
    FabricStore() store;

    apply {
        bit<32> hold = meta.hold.index;
        bit<8> outcome;
        bit<32> waiting;
        bit<32> returning = 0;
        fabric_outcome.read(outcome, hold);
        fabric_waiting.read(waiting, hold);
        if (FABRIC_HAS_HOOKS) {
            fabric_returning.read(returning, hold);
            if (meta.released) {
                fabric_returning.write(hold, returning |-| 1);
                return;
            }
        }
        if (outcome != Outcome.PASSED && waiting == 0 && returning == 0) {
            return;
        }

        // A packet that cannot be parked goes on, and overtakes the others.
        bit<32> in_use;
        fabric_slots_in_use.read(in_use, 0);
        if (std.packet_length > LARGEST_PARKED_BYTES) {
            fabric_outcome.write(hold, Outcome.TOO_LARGE);
            return;
        } else if (in_use == FABRIC_ALL_SLOTS) {
            fabric_outcome.write(hold, Outcome.GAVE_UP);
            return;
        }

        micros_t now = std.ingress_global_timestamp;
        if (!meta.to_park) {
            meta.to_park = true;  // it comes straight back, ahead of all other input
            meta.arrived_at = now;
            resubmit_preserving_field_list(KEEP_ARRIVAL);
            exit;
        }

        bit<32> slot;
        bit<32> total;
        append.apply(hold, waiting, in_use, slot);
        store.apply(hdr, slot, std.packet_length);
        fabric_total.read(total, hold);
        fabric_total.write(hold, total + 1);

        // A hold whose marker does not come, or which fills up, opens by itself.
        micros_t wake_at = now + (micros_t) meta.hold.timeout_us;
        if (total == 0) {
            fabric_wake_at.write(hold, wake_at);
        } else {
            fabric_wake_at.read(wake_at, hold);
        }
        bool gives_up = outcome == Outcome.PASSED && (now >= wake_at || in_use >= SLOTS);
        if (gives_up) {
            fabric_outcome.write(hold, Outcome.GAVE_UP);
            fabric_sent_until.write(hold, now);
        }

        // What is left of the packet can serve as a token. So a release goes on, in order, with no controller.
        if (gives_up || now >= wake_at) {
            bit<32> room = std.packet_length + FABRIC_GROWTH_BYTES - FABRIC_EGRESS_GROWTH_BYTES;
            hdr.ethernet = { MARKER_PREFIX ++ meta.tag, FABRIC_MAC, ETHER_SIGNAL };
            hdr.signal = { Signal.OWN_TOKEN };
            hdr.marker = {
                src = meta.src, dst = meta.dst, hops = 0, port = meta.port, tag = meta.tag,
                secret = meta.hold.secret, outcome = Outcome.PASSED, held = 0, burst = 0, gap_us = 0,
                fork_secret = 0, old_port = 0, old_tag = 0, room = (bit<16>) room
            };
            meta.to_park = false;
            fabric_wake_at.write(hold, now + FABRIC_TOKEN_TIMEOUT_US);
            std.egress_spec = FABRIC_TOKEN_PORT;
        } else {
            mark_to_drop(std);
        }
        exit;
    }
}

control DelayQueue(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricHold() hold_packet;
    FabricRelease() release;
    FabricFreeSlots() free;
    register<bit<64>>(HOLDS) owner;  // the secret of the entry that last used this hold's registers

    // The burst and the gap are the pace of its release, until a marker brings another.
    action hold(bit<8> index, bit<64> secret, bit<32> timeout_us, bit<32> burst, bit<32> gap_us) {
        meta.hold = { (bit<32>) index, secret, timeout_us, burst, gap_us };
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

    apply {
        switch (holds.apply().action_run) {
            hold: {
                bit<64> last_secret;
                owner.read(last_secret, meta.hold.index);
                if (last_secret != meta.hold.secret) {
                    // A new entry starts afresh, and frees what an entry that was never opened has left behind.
                    bit<32> waiting;
                    fabric_waiting.read(waiting, meta.hold.index);
                    if (waiting != 0) {
                        bit<32> first;
                        bit<32> last;
                        fabric_first.read(first, meta.hold.index);
                        fabric_last.read(last, meta.hold.index);
                        free.apply(first, last, waiting);
                    }
                    owner.write(meta.hold.index, meta.hold.secret);
                    fabric_outcome.write(meta.hold.index, Outcome.PASSED);
                    fabric_waiting.write(meta.hold.index, 0);
                    fabric_returning.write(meta.hold.index, 0);
                    fabric_total.write(meta.hold.index, 0);
                    fabric_burst.write(meta.hold.index, meta.hold.burst);
                    fabric_gap_us.write(meta.hold.index, meta.hold.gap_us);
                    fabric_sent_until.write(meta.hold.index, 0);
                }

                if (!hdr.marker.isValid()) {
                    hold_packet.apply(hdr, meta, std);
                } else if (hdr.marker.hops == 0 && hdr.marker.secret == meta.hold.secret) {
                    release.apply(hdr, meta, std);
                }
            }
        }
        if (FABRIC_HAS_HOOKS && meta.to_park) {
            // It was not parked after all. The user's parser has yet to see it.
            meta.to_park = false;
            resubmit_preserving_field_list(KEEP_ARRIVAL);
            exit;
        }
    }
}
