// The delay queue, part 2 of 3: releasing. A switch cannot make a packet out of nothing, so the marker that opens a
// hold turns into the first parked packet. A clone of the marker, the token, is recirculated to fetch the next one.

// BMv2 aborts if a packet grows by more than this. So a marker arrives padded, and the parser skips its padding.
const bit<32> FABRIC_GROWTH_BYTES = 512;
const bit<32> HOOK_PADDING_BYTES = 350;  // for the headers that a user's hooks add to a released packet
// What a released packet may yet gain: those headers, or the hello of a link monitor that clones it.
const bit<32> FABRIC_EGRESS_GROWTH_BYTES = FABRIC_HAS_HOOKS ? HOOK_PADDING_BYTES : 64;
const bit<32> MARKER_PADDING_BITS = 8 * (1079 + (FABRIC_HAS_HOOKS ? HOOK_PADDING_BYTES : 0));

const micros_t FABRIC_TOKEN_TIMEOUT_US = 20000;  // a token that releases nothing for so long counts as lost

// By hold.
register<bit<8>>(HOLDS) fabric_outcome;
register<bit<32>>(HOLDS) fabric_total;  // how many packets it has parked
register<bit<32>>(HOLDS) fabric_returning;  // with hooks: how many it has released that are not back in ingress yet
register<micros_t>(HOLDS) fabric_wake_at;  // from then on, the next packet that it parks starts a release

// The pace of a release is a token bucket, which keeps it from overflowing a slow link further on.
register<bit<32>>(HOLDS) fabric_burst;
register<bit<32>>(HOLDS) fabric_gap_us;  // 0 if it has no pace
register<micros_t>(HOLDS) fabric_sent_until;  // when all that it has released would have left, at that pace or at once

// For a marker or a token that has reached its hold.
control FabricRelease(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricLoad() load;
    FabricFreeSlots() free;

    apply {
        bit<32> hold = meta.hold.index;
        if (hdr.signal.kind == Signal.MARKER) {
            bit<8> outcome;
            fabric_outcome.read(outcome, hold);
            if (outcome == Outcome.PASSED) {
                fabric_outcome.write(hold, Outcome.RELEASED);
            }
            fabric_burst.write(hold, hdr.marker.burst);
            fabric_gap_us.write(hold, hdr.marker.gap_us);
        }

        bit<32> waiting;
        bit<32> returning = 0;
        fabric_waiting.read(waiting, hold);
        if (FABRIC_HAS_HOOKS) {
            fabric_returning.read(returning, hold);
        }
        if (waiting == 0 && returning != 0) {
            std.egress_spec = FABRIC_TOKEN_PORT;  // the release has not ended until those are back
            exit;
        } else if (waiting == 0) {
            bit<8> outcome;
            fabric_outcome.read(outcome, hold);
            hdr.marker.outcome = (Outcome) outcome;
            fabric_total.read(hdr.marker.held, hold);
            return;
        }

        bit<32> slot;
        bit<16> length;
        fabric_first.read(slot, hold);
        fabric_length.read(length, slot);

        micros_t now = std.ingress_global_timestamp;
        micros_t sent_until;
        fabric_sent_until.read(sent_until, hold);
        bool too_large = hdr.signal.kind == Signal.OWN_TOKEN && length > hdr.marker.room;
        if (too_large && now < sent_until + (micros_t) meta.hold.timeout_us) {
            fabric_wake_at.write(hold, 0);  // the next packet to be parked may be large enough to fetch it
            return;
        }

        bit<32> gap_us;
        fabric_gap_us.read(gap_us, hold);
        sent_until = (sent_until > now ? sent_until : now) + (micros_t) gap_us;
        if (gap_us != 0) {
            bit<32> burst;
            bit<32> in_use;
            fabric_burst.read(burst, hold);
            fabric_slots_in_use.read(in_use, 0);
            micros_t allowed_at = sent_until |-| (micros_t) burst * (micros_t) gap_us;
            if (now < allowed_at && in_use <= SLOTS) {
                fabric_wake_at.write(hold, allowed_at);
                hdr.marker.outcome = Outcome.PAUSED;
                return;
            }
        }

        bit<32> next;
        fabric_next.read(next, slot);
        fabric_first.write(hold, next);
        fabric_waiting.write(hold, waiting - 1);
        fabric_wake_at.write(hold, now + FABRIC_TOKEN_TIMEOUT_US);
        free.apply(slot, slot, 1);
        if (too_large) {
            // Nothing has come that could fetch it, and the rest of its flow must not wait for ever.
            drops.count((bit<32>) (bit<4>) Reason.STRANDED);
            fabric_outcome.write(hold, Outcome.GAVE_UP);
            std.egress_spec = FABRIC_TOKEN_PORT;
            exit;
        }
        fabric_sent_until.write(hold, sent_until);

        hdr.signal.setInvalid();
        hdr.marker.setInvalid();
        load.apply(hdr, slot, length);
        meta.prefix = hdr.ethernet.dst[47:32];
        meta.releasing = true;
        if (FABRIC_HAS_HOOKS) {
            fabric_returning.write(hold, returning + 1);
            meta.return_lane = hold[0:0];
        }
    }
}

// Once a released packet has its port, clones the token that fetches the next one. The token waits for the same egress
// thread as the packet, so a release cannot outrun the port. It has a queue of its own, so traffic cannot crowd it out.
control FabricNextToken(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (meta.releasing) {
            bit<2> thread = std.egress_spec[1:0];
            clone(CloneType.I2E, FIRST_TOKEN_SESSION + (bit<32>) thread);
            if (FABRIC_HAS_HOOKS) {
                // The packet is only bytes. It goes round once, as it arrived, for the user's parser and controls.
                hdr.ethernet.dst = meta.prefix ++ meta.dst;
                hdr.ethernet.src = meta.tag ++ meta.src;
                meta.released = true;
                meta.egress_idle_until = 0;
                std.egress_spec = FIRST_RETURN_PORT + (bit<9>) (meta.return_lane ++ thread);
            }
        }
    }
}

// In egress: sends tokens, and what ingress has addressed to a port without a cable, back to the parser.
control FabricRecirculation(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        bool is_clone = std.instance_type == CLONED && hdr.marker.isValid();
        if (is_clone || std.instance_type == NORMAL && std.egress_port > CPU_PORT) {
            hdr.packet_out.setInvalid();
            if ((is_clone || std.egress_port == FABRIC_TOKEN_PORT) && hdr.signal.kind == Signal.MARKER) {
                hdr.signal.kind = Signal.TOKEN;
            }
            meta.arrived_at = std.egress_global_timestamp;
            recirculate_preserving_field_list(KEEP_ARRIVAL);
            exit;
        }
    }
}
