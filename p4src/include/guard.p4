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

// Egress writes these.
register<micros_t>(512) due;  // until then, the port's guard has nothing to do
register<micros_t>(PORTS) asked_at;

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
            replied_at.write(port, now);
            silent_since.read(meta.time, port);
            silent_replies.read(meta.scratch.replies, port);
            if (meta.scratch.replies == 0 || meta.time != hdr.hello.heard_at) {
                // Only a silence that is older than this query shows that the ask which left with it is missing.
                meta.scratch.replies = (bit<8>) (bit<1>) (hdr.hello.silence > now - hdr.hello.sent);
                silent_since.write(port, hdr.hello.heard_at);
                not_before.write(port, now + hdr.hello.transit);
                deadline.write(port, hdr.hello.sent + hdr.hello.transit + (hdr.hello.patience >> 1));
            } else {
                not_before.read(meta.time, port);
                if (hdr.hello.sent >= meta.time) {
                    meta.scratch.replies = meta.scratch.replies |+| 1;
                    not_before.write(port, now);
                }
                deadline.read(meta.time, port);
                if (meta.scratch.replies >= SILENT_REPLIES && hdr.hello.sent >= meta.time) {
                    turned.write(port, hdr.hello.epoch);
                }
            }
            silent_replies.write(port, meta.scratch.replies);
            mark_to_drop(std);
        }
    }
}

// For a link whose last ask was answered at `meta.time`. Hellos cost as much as any frame, so it sends few:
// a link counts as quiet, and lets some frames by first, unless one follows another closely.
control Ask(inout metadata_t meta) {
    register<bit<48>>(PORTS) passed;
    register<micros_t>(PORTS) slack;  // how late an answer may be: twice what the latest of the last few were

    apply {
        bit<32> port = meta.guard.port;
        micros_t half = meta.guard.patience >> 1;
        micros_t step = meta.guard.patience >> 3;
        micros_t quiet_frames = 4 + (meta.guard.transit >> 12);
        passed.read(meta.guard.passed, port);
        bool busy = meta.guard.passed != 0 && meta.guard.now <= meta.guard.due + step;
        if (meta.guard.now < meta.time + half) {
            meta.guard.due = meta.time + half;
        } else if (!busy && meta.guard.passed < quiet_frames) {
            meta.guard.passed = meta.guard.passed + 1;
            meta.guard.due = meta.guard.now;
        } else {
            meta.guard.passed = (bit<48>) (bit<1>) busy;  // a busy link's next ask then waits for no second frame
            slack.read(meta.guard.slack, port);
            meta.guard.slack = meta.guard.slack - (meta.guard.slack >> 4);
            micros_t late = meta.time |-| (meta.guard.asked + 2 * meta.guard.transit);
            if (meta.guard.asked != 0 && meta.guard.slack < 2 * late) {
                meta.guard.slack = 2 * late;
            }
            if (meta.guard.slack < step) {
                meta.guard.slack = step;
            } else if (meta.guard.slack > half) {
                meta.guard.slack = half;
            }
            slack.write(port, meta.guard.slack);
            asked_at.write(port, meta.guard.now);
            meta.guard.due = meta.guard.now + meta.guard.slack + 2 * meta.guard.transit;
            SET_INDEX(ASK_SESSIONS + port);
            clone_preserving_field_list(CloneType.E2E, meta.index, KEEP_GUARD);
        }
        passed.write(port, meta.guard.passed);
    }
}

// Until a port's next look is due, a frame costs one register read.
control Guard(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Ask() ask;
    register<micros_t>(PORTS) queried_at;
    register<micros_t>(PORTS) report_due;

    // `transit_us` is the longest that the link may be silent after a frame was sent into it.
    action guard(bit<8> label, bit<32> epoch, micros_t patience_us, micros_t transit_us, micros_t retry_us) {
        meta.guard = {
            meta.index, label, epoch, patience_us, transit_us, retry_us, std.egress_global_timestamp, meta.time,
            0, 0, 0, 0, 0, false, false, 0
        };
        meta.guarded = true;
    }

    table guards {
        key = { std.egress_port: exact @name("port"); }
        actions = { guard; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PORTS;
    }

    apply {
        SET_INDEX(std.egress_port);
        due.read(meta.time, meta.index);
        if (std.egress_global_timestamp < meta.time) {
            // Nothing is due.
        } else if (guards.apply().miss) {
            due.write(meta.index, std.egress_global_timestamp + UNGUARDED_US);
        } else if (IS_TRAFFIC && std.egress_spec != DROP_PORT) {
            bit<32> port = meta.guard.port;
            micros_t now = meta.guard.now;
            micros_t step = meta.guard.patience >> 3;
            turned.read(meta.guard.turned_in, port);
            asked_at.read(meta.guard.asked, port);
            answered_at.read(meta.time, port);
            if (meta.guard.turned_in == meta.guard.epoch) {
                // The first frame on the bypass is reported, and then one now and then, for a controller that was away.
                meta.guard.turned = true;
                report_due.read(meta.time, port);
                meta.guard.report = meta.guard.asked != 0 || now >= meta.time;
                asked_at.write(port, 0);
            } else if (meta.time >= meta.guard.asked) {
                ask.apply(meta);
            } else {
                // One query is under way at a time, so a network that is merely slow gets few of them.
                meta.guard.due = now + (step >> 2);
                queried_at.read(meta.guard.queried, port);
                replied_at.read(meta.time, port);
                if (now >= meta.guard.queried + (meta.time >= meta.guard.queried ? step : meta.guard.retry)) {
                    queried_at.write(port, now);
                    heard_at.read(meta.time, port);
                    meta.guard.report = now > meta.guard.asked + REPORT_US + 2 * meta.guard.transit
                                        && now > meta.time + REPORT_US;
                    report_due.read(meta.time, port);
                    meta.guard.report = meta.guard.report && now >= meta.time;
                    SET_INDEX(QUERY_SESSIONS + port);
                    clone_preserving_field_list(CloneType.E2E, meta.index, KEEP_GUARD);
                }
            }
            due.write(port, meta.guard.due);
            if (meta.guard.report) {
                report_due.write(port, now + REPORT_US);
            }
        }
    }
}
