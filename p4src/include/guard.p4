// Finds a dead link with no timer and no controller: the frames that leave by a guarded port are the clock.
//
// Now and then a frame is cloned into an ASK, which the neighbour sends back as an ANSWER. While that is missing, the
// switch sends a QUERY round the bypass, each time with another ASK, and the neighbour's REPLY says when it last heard
// anything on the link. So a full link, which loses asks, is still heard, and a neighbour that is not running replies
// nothing. docs/failover.md has the reasons for the rest.

// A port's clone sessions are these plus its number. They lead to the link; to the link, the bypass and the
// controller; and to the bypass.
const bit<32> ASK_SESSIONS = 0x7000;
const bit<32> QUERY_SESSIONS = 0x7100;
const bit<32> BYPASS_SESSIONS = 0x7200;

const bit<32> HELLO_BYTES = 49;  // the rest of the clone is cut off
const bit<8> SILENT_REPLIES = 3;
const micros_t REPORT_US = 100000;  // between reports, and of silence before one
const micros_t UNGUARDED_US = 20000;  // between looks at a port that has no guard

// Labelled frames, whether to one host or to a group, and markers. Probes, beats and hellos are about the link itself.
#define IS_TRAFFIC (hdr.ethernet.dst[47:32] & 0xfaff == LABEL_PREFIX || hdr.ethernet.dst[47:16] == MARKER_PREFIX)

// By port. Ingress writes these, and egress reads them.
register<micros_t>(PORTS) answered_at;
register<micros_t>(PORTS) replied_at;
register<bit<32>>(PORTS) turned;  // the epoch of the guard that has given the link up; a new guard starts afresh

control Hellos(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<micros_t>(PORTS) silent_since;  // by the neighbour's clock
    register<bit<8>>(PORTS) silent_replies;
    register<micros_t>(PORTS) not_before;    // a query counts only if it set out after this
    register<micros_t>(PORTS) deadline;

    apply {
        bit<32> port = meta.link;
        micros_t now = std.ingress_global_timestamp;
        if (hdr.hello.kind == Signal.ASK) {
            hdr.hello.kind = Signal.ANSWER;
        } else if (hdr.hello.kind == Signal.ANSWER) {
            answered_at.write(port, now);
            mark_to_drop(std);
        } else if (hdr.hello.kind == Signal.QUERY) {
            hdr.hello.kind = Signal.REPLY;
            heard_at.read(hdr.hello.heard_at, port);
            hdr.hello.silence = now |-| hdr.hello.heard_at;
        } else {
            micros_t time;
            bit<8> count;
            replied_at.write(port, now);
            silent_since.read(time, port);
            silent_replies.read(count, port);
            if (count == 0 || time != hdr.hello.heard_at) {
                // Only a silence that is older than this query shows that the ask which left with it is missing.
                count = (bit<8>) (bit<1>) (hdr.hello.silence > now - hdr.hello.sent);
                silent_since.write(port, hdr.hello.heard_at);
                not_before.write(port, now + hdr.hello.transit);
                deadline.write(port, hdr.hello.sent + hdr.hello.transit + (hdr.hello.patience >> 1));
            } else {
                not_before.read(time, port);
                if (hdr.hello.sent >= time) {
                    count = count |+| 1;
                    not_before.write(port, now);
                }
                deadline.read(time, port);
                if (count >= SILENT_REPLIES && hdr.hello.sent >= time) {
                    turned.write(port, hdr.hello.epoch);
                }
            }
            silent_replies.write(port, count);
            mark_to_drop(std);
        }
    }
}

// For every frame that leaves. Until a port's next look is due, that costs one register read.
control Guard(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<micros_t>(512) due;
    register<micros_t>(PORTS) asked_at;
    register<micros_t>(PORTS) queried_at;
    register<micros_t>(PORTS) report_due;

    // `transit_us` is the longest that the link may be silent after a frame was sent into it.
    action guard(bit<8> label, bit<32> epoch, micros_t patience_us, micros_t transit_us, micros_t retry_us) {
        meta.guard = { (bit<32>) std.egress_port, label, epoch, patience_us, transit_us, retry_us, 0, false, false };
    }

    table guards {
        key = { std.egress_port: exact @name("port"); }
        actions = { guard; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PORTS;
    }

    apply {
        micros_t time;
        due.read(time, (bit<32>) std.egress_port);
        if (std.egress_global_timestamp < time) {
            // Nothing is due.
        } else if (guards.apply().miss) {
            due.write((bit<32>) std.egress_port, std.egress_global_timestamp + UNGUARDED_US);
        } else if (IS_TRAFFIC && std.egress_spec != DROP_PORT) {
            bit<32> port = meta.guard.port;
            micros_t now = std.egress_global_timestamp;
            micros_t step = meta.guard.patience >> 3;
            micros_t asked;
            bit<32> epoch;
            meta.guard.now = now;
            turned.read(epoch, port);
            asked_at.read(asked, port);
            answered_at.read(time, port);
            if (epoch == meta.guard.epoch) {
                // The first frame on the bypass is reported, and then one now and then, for a controller that was away.
                meta.guard.turned = true;
                report_due.read(time, port);
                meta.guard.report = asked != 0 || now >= time;
                asked_at.write(port, 0);
            } else if (time >= asked) {
                time = time + (meta.guard.patience >> 1);
                if (now >= time) {
                    clone_preserving_field_list(CloneType.E2E, ASK_SESSIONS + port, KEEP_GUARD);
                    asked_at.write(port, now);
                    time = now + step + 2 * meta.guard.transit;
                }
                due.write(port, time);
            } else {
                // One query is under way at a time, so a network that is merely slow gets few of them.
                micros_t queried;
                queried_at.read(queried, port);
                replied_at.read(time, port);
                due.write(port, now + (step >> 2));
                if (now >= queried + (time >= queried ? step : meta.guard.retry)) {
                    queried_at.write(port, now);
                    heard_at.read(time, port);
                    meta.guard.report = now > asked + REPORT_US + 2 * meta.guard.transit && now > time + REPORT_US;
                    report_due.read(time, port);
                    meta.guard.report = meta.guard.report && now >= time;
                    clone_preserving_field_list(CloneType.E2E, QUERY_SESSIONS + port, KEEP_GUARD);
                }
            }
            if (meta.guard.report) {
                report_due.write(port, now + REPORT_US);
            }
        }
    }
}
