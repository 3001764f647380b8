// The link monitor finds a dead link without the controller, much as BFD does. BMv2 has no timer, so a switch checks a
// link only while it sends on it.
//
// From time to time it clones a frame into an ECHO_REQUEST, which the neighbour returns as an ECHO_REPLY. While that is
// missing, the switch sends a QUERY round the bypass, each time with another echo request on the link. The neighbour's
// REPLY says when it last heard anything on the link. So a full link, which loses echo requests, is still heard, and a
// neighbour that is not running does not reply. TURNED and UNANSWERED are reports to the controller. All of these
// frames are called hellos. docs/explanation/failover.md gives the reasons.
//
// The P4Info calls a link monitor a `guard`, an echo request an `ask`, and the failover timeout `patience_us`.

// A port's clone sessions are these plus its number. They lead to the link; to the link, the bypass and the
// controller; and to the bypass.
const bit<32> FABRIC_ECHO_SESSIONS = 0x7000;
const bit<32> QUERY_SESSIONS = 0x7100;
const bit<32> BYPASS_SESSIONS = 0x7200;

const bit<32> HELLO_BYTES = 49;  // the rest of the clone is cut off
const micros_t REPORT_US = 100000;  // between reports, and of silence before one
const micros_t FABRIC_UNMONITORED_US = 250000;  // between checks whether a port has been given a link monitor

// By port. Ingress writes these, and egress reads them.
register<micros_t>(PORTS) answered_at;
register<micros_t>(PORTS) replied_at;
register<bit<32>>(PORTS) turned;  // the epoch of the monitor that has given the link up; a new one starts afresh

// Egress writes these.
@name(".asked_at") register<micros_t>(PORTS) fabric_requested_at;  // when the last echo request left
register<micros_t>(PORTS) fabric_queried_at;
register<micros_t>(PORTS) fabric_report_due;
register<micros_t>(PORTS) due;  // until then, the port's link monitor has nothing to do

// Decides from a neighbour's replies whether the link at `port` is dead.
control FabricReply(inout hello_h hello, inout standard_metadata_t std, in bit<32> port) {
    const bit<8> SILENT_REPLIES = 3;  // that give a link up, if they are spread over half the timeout
    const bit<8> QUICK_REPLIES = 16;  // or if they follow each other at once
    const bit<8> MOST_QUICK_QUERIES = 250;  // while the first of those may not count yet

    register<micros_t>(PORTS) silent_since;  // by the neighbour's clock
    register<bit<8>>(PORTS) silent_replies;
    register<bit<8>>(PORTS) quick_queries;
    register<micros_t>(PORTS) not_before;  // a reply counts only if its query set out after this
    register<micros_t>(PORTS) spread_until;

    apply {
        micros_t now = std.ingress_global_timestamp;
        micros_t since;
        bit<8> replies;
        bool dead = false;
        replied_at.write(port, now);
        silent_since.read(since, port);
        silent_replies.read(replies, port);
        if (replies == 0 || since != hello.heard_at) {
            // Only a silence that is older than this query shows that the echo request which left with it is missing.
            replies = hello.silence > now - hello.sent ? 8w1 : 0;
            silent_since.write(port, hello.heard_at);
            not_before.write(port, now + hello.transit);
            spread_until.write(port, hello.sent + hello.transit + (hello.timeout >> 1));
            quick_queries.write(port, 0);
        } else {
            micros_t earliest;
            micros_t spread;
            not_before.read(earliest, port);
            spread_until.read(spread, port);
            if (hello.sent >= earliest) {
                replies = replies |+| 1;
                not_before.write(port, now);
            }
            dead = replies >= SILENT_REPLIES && hello.sent >= spread;
        }
        silent_replies.write(port, replies);

        // A slow flow would lose a packet to each query. So once an echo reply has been missing for a whole timeout,
        // each reply starts the next query.
        micros_t requested;
        bit<8> queries;
        fabric_requested_at.read(requested, port);
        quick_queries.read(queries, port);
        bool overdue = replies != 0 && requested != 0 && hello.sent >= requested + hello.transit + hello.timeout
                       && hello.silence > now - requested;
        dead = dead || overdue && replies >= QUICK_REPLIES;
        if (dead) {
            turned.write(port, hello.epoch);
        }
        if (dead || overdue && (replies > 1 || queries < MOST_QUICK_QUERIES)) {
            quick_queries.write(port, queries |+| 1);
            hello.kind = Signal.NUDGE;  // the link monitor in egress takes this for its cue, and drops it
            std.egress_spec = (bit<9>) port;
        } else {
            mark_to_drop(std);
        }
    }
}

// For a hello about the link at `port`. What is not dropped goes back the way that it came.
control Hellos(inout hello_h hello, inout standard_metadata_t std, in bit<32> port) {
    FabricReply() reply;

    apply {
        std.egress_spec = std.ingress_port;
        if (hello.kind == Signal.ECHO_REQUEST) {
            hello.kind = Signal.ECHO_REPLY;
        } else if (hello.kind == Signal.ECHO_REPLY) {
            answered_at.write(port, std.ingress_global_timestamp);
            micros_t next_look;
            due.read(next_look, port);
            if (next_look > std.ingress_global_timestamp + (hello.timeout >> 1)) {
                due.write(port, std.ingress_global_timestamp + (hello.timeout >> 1));  // no need to wait for it now
            }
            mark_to_drop(std);
        } else if (hello.kind == Signal.QUERY) {
            hello.kind = Signal.REPLY;
            heard_at.read(hello.heard_at, port);
            hello.silence = std.ingress_global_timestamp |-| hello.heard_at;
        } else {
            reply.apply(hello, std, port);
        }
    }
}

// For a link whose last echo request has been answered. An echo request costs as much as any frame. So a busy link gets
// the next one half a failover timeout after each answer, and a quiet link waits five times as long.
control FabricEchoRequest(in fabric_monitor_h monitor, in micros_t requested, in micros_t answered,
                          inout micros_t next_look) {
    register<micros_t>(PORTS) slacks;  // how late an answer may be: twice what the latest of the last few were

    apply {
        bit<32> port = (bit<32>) monitor.port;
        micros_t half = monitor.timeout >> 1;
        micros_t eighth = monitor.timeout >> 3;
        bool quiet = monitor.now > next_look + eighth;
        if (monitor.now < answered + half) {
            next_look = answered + half;
        } else if (quiet && monitor.now < answered + 5 * half) {
            next_look = monitor.now;
        } else {
            micros_t slack;
            slacks.read(slack, port);
            slack = slack - (slack >> 4);
            micros_t late = answered |-| (requested + 2 * monitor.transit);
            if (requested != 0 && slack < 2 * late) {
                slack = 2 * late;
            }
            if (slack < eighth) {
                slack = eighth;
            } else if (slack > half) {
                slack = half;
            }
            slacks.write(port, slack);
            fabric_requested_at.write(port, monitor.now);
            next_look = monitor.now + slack + 2 * monitor.transit;
            clone_preserving_field_list(CloneType.E2E, FABRIC_ECHO_SESSIONS + port, FABRIC_KEEP_MONITOR);
        }
    }
}

// For a frame of some flow that is about to leave by a monitored port. This sends an echo request or a query if one is
// due, or notes that the link is dead.
control FabricLinkCheck(inout fabric_monitor_h monitor, in bool nudged, inout micros_t next_look) {
    @name("ask") FabricEchoRequest() echo_request;

    apply {
        bit<32> port = (bit<32>) monitor.port;
        micros_t now = monitor.now;
        bit<32> turned_in;
        micros_t requested;
        micros_t answered;
        micros_t next_report;
        turned.read(turned_in, port);
        fabric_requested_at.read(requested, port);
        answered_at.read(answered, port);
        if (turned_in == monitor.epoch) {
            // The turn is reported at once, and then now and then, for a controller that was away.
            fabric_report_due.read(next_report, port);
            monitor.turned = true;
            monitor.report = requested != 0 || now >= next_report;
            fabric_requested_at.write(port, 0);
            next_look = 0;
        } else if (answered >= requested) {
            echo_request.apply(monitor, requested, answered, next_look);
        } else {
            // One query is under way at a time, so a network that is merely slow gets few of them.
            micros_t queried;
            micros_t replied;
            micros_t eighth = monitor.timeout >> 3;
            fabric_queried_at.read(queried, port);
            replied_at.read(replied, port);
            next_look = now + (eighth >> 2);
            if (nudged || now >= queried + (replied >= queried ? eighth : monitor.retry)) {
                micros_t last_heard;
                heard_at.read(last_heard, port);
                fabric_report_due.read(next_report, port);
                monitor.report = now > requested + REPORT_US + 2 * monitor.transit && now > last_heard + REPORT_US
                                 && now >= next_report;
                fabric_queried_at.write(port, now);
                clone_preserving_field_list(CloneType.E2E, QUERY_SESSIONS + port, FABRIC_KEEP_MONITOR);
            }
        }
        if (monitor.report) {
            fabric_report_due.write(port, now + REPORT_US);
        }
    }
}

// BMv2's timestamps follow the wall clock. If that has been set back, the times that a port has noted lie in the
// future, and its link monitor would wait until the clock had caught up. So each heartbeat clears such times.
control FabricClockCheck(in bit<32> port, in micros_t now) {
    apply {
        micros_t future = now + REPORT_US;  // ingress, in another thread, may be a little ahead
        micros_t requested;
        micros_t answered;
        micros_t heard;
        fabric_requested_at.read(requested, port);
        answered_at.read(answered, port);
        heard_at.read(heard, port);
        if (requested > future || answered > future) {
            fabric_requested_at.write(port, 0);
            answered_at.write(port, 0);
            fabric_queried_at.write(port, 0);
            fabric_report_due.write(port, 0);
            due.write(port, 0);
        }
        if (heard > future) {
            heard_at.write(port, 0);
        }
    }
}

control FabricLinkMonitor(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    FabricLinkCheck() check;
    FabricClockCheck() clock_check;

    // Gives a port its link monitor. `patience_us` is the failover timeout. `transit_us` is the longest that the link
    // may be silent after a frame was sent into it, and `retry_us` is when a query counts as lost.
    action guard(bit<8> label, bit<32> epoch, micros_t patience_us, micros_t transit_us, micros_t retry_us) {
        meta.monitor = {
            port = (port_t) std.egress_port, label = label, epoch = epoch, timeout = patience_us, transit = transit_us,
            retry = retry_us, now = std.egress_global_timestamp, turned = false, report = false, padding = 0
        };
        meta.monitored = true;
    }

    table guards {
        key = { std.egress_port: exact @name("port"); }
        actions = { guard; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PORTS;
    }

    apply {
        if (std.egress_port < CPU_PORT) {
            bit<32> port = (bit<32>) std.egress_port;
            bit<16> prefix = hdr.ethernet.dst[47:32];
            bool nudged = hdr.hello.isValid() && hdr.hello.kind == Signal.NUDGE;
            micros_t next_look;
            due.read(next_look, port);
            if (hdr.ethernet.isValid() && hdr.ethernet.dst == FABRIC_MAC) {
                if (hdr.heartbeat.isValid()) {
                    clock_check.apply(port, std.egress_global_timestamp);
                } else {
                    due.write(port, 0);  // the controller sends a probe when it has given the port a link monitor
                }
            } else if (nudged || std.egress_global_timestamp >= next_look
                       && (prefix == LABEL_PREFIX || prefix == FABRIC_BROADCAST_PREFIX || prefix == GROUP_PREFIX
                           || hdr.ethernet.dst[47:16] == MARKER_PREFIX)) {  // only these may take a bypass
                if (guards.apply().hit) {
                    check.apply(meta.monitor, nudged, next_look);
                } else {
                    next_look = std.egress_global_timestamp + FABRIC_UNMONITORED_US;
                }
                due.write(port, next_look);
            }
        }
    }
}
