"""Every time that the live controller goes by, with its reason. All are in seconds. A `TRIPS` counts round trips.

What a user can choose is in `settings.py`.
"""

# The controller itself
STOP = 5.0  # for a running update to end; what is left of it is finished at the next start
RESTART = 1.0  # before a loop that has raised starts again, so that a lasting fault does not fill the log
WARM_UP = 0.1  # after a change, before paths are worked out ahead of first packets, as changes come in bursts
UPLOAD = 30.0  # for the body of a large request, behind which other large ones wait
UNHEALTHY = 10.0  # /health shows such a fault for so long, so that a monitor will see it

# A switch's connection
ANSWER = 3.0  # a switch that takes longer over a write counts as down; a busy BMv2 can take a second
BULK = 30.0  # likewise for a pipeline or whole tables
RECONNECT = (0.1, 1.0)  # the first pause between attempts, and the longest
RETURN = 0.7  # for a connection that has only just broken to be made again, which takes a few of those attempts
CONNECT_TRIPS = 8  # from a new connection until its switch is up
VISIT_RETRY = 0.05  # for a switch with a foreign program to notice that our last connection has ended
PACKET_IN_QUIET = 0.5  # after a burst of packet-ins, until the switch's whole window for them is freed
READ_BACK_REST = 0.3  # between two read-backs of one switch, since every packet that misses its rule asks for one
READ_BACK_SPACING = 0.1  # between two switches' read-backs in a network of over 100, which would else do little more

# Links
PROBE = 2.0  # for a probe to cross a link, with room for a far or busy switch
SWEEP = 0.25  # between two rounds of probes for new cables and for links that are down
HOLD_DOWN = (0.5, 60.0)  # a failed link stays out at first, and at most; each failure in a row doubles it
FORGET_LINK = 600.0  # then a dead link's ports may serve hosts
MEASURER = 0.005  # measurers mostly wait for a far switch, so each such part of its round trip allows one more
HEARTBEAT_SLICE = 0.005  # heartbeats go out in groups so far apart, as all at once would delay each other
SILENT_PROBE = 0.04  # between the probes of a silent link
SILENT_TRIAL = 0.08  # for one of them to arrive, beyond the link's delay and the trips to its switches
HANG = 1.5  # a switch that gives no echo for so long hangs

# Hosts
CLAIM = 0.06  # for each request to an address's owner before it passes to a claimant; a live host answers at once
AGE = 0.5  # likewise before a quiet host is forgotten, for which nobody waits
ROLL_CALL = 3.0  # while a map is open, a host that has been quiet for so long is asked whether it is there
CONFLICT = 5.0  # a verdict on two claimants stands for so long, so that they cannot keep the controller asking
REPEATED_QUERY = (0.5, 3.0)  # hosts ask again after about a second, so a question in this span was not answered
GATEWAY = 0.05  # an address that no host claims within this time is taken for a gateway
GATEWAY_HOP = 0.02  # what each switch may add to that, hop by hop
GATEWAY_USE = 1.0  # a host that asked for a gateway sends through it within this time
FIND_GATEWAY = 2.0  # between two searches for the owner of a gateway that we stand in for, who need not announce itself
CONFIRM_PROXY = 1.1  # for a host to bear a proxy's answer out; for one second Linux would ignore a correction
FIND_ROUTED = 1.0  # for the host behind a gateway to answer
FIND_MAC = 0.3  # likewise if the frame may be for a host whose MAC is not known yet, and must then be flooded
FLOOD_ECHO = 1.0  # within this time, a frame that we flooded and that comes back has crossed an unknown link
HOST_ECHO = 0.1  # shorter at a port with a host, which may be a router that takes over and repeats its peer's frame

# New flows
FRESH = 1.0  # packets may miss a rule that is on its way for so long, and are relayed
INSTALL_REST = 1.0  # after a failed install, so that not every packet tries again
FULL_TABLE = 10.0  # a switch whose table was full is gone round for so long
FIRST_ANSWER = (0.006, 1e-4, 0.05)  # writes let a first packet's answer pass: at least, for each switch, at most
LARGE_NETWORK_SWITCH = 3e-6  # then they wait so long for each switch of a large network, where choosing a path is slow
CROWD = 0.025  # while many flows are being installed, further ones start together so often, and share requests
CROWD_MEMORY = 0.1  # a crowd comes in bursts, between which few installs may be running
HOP = 1.0  # hop by hop, a packet that takes longer to reach the next switch is lost
APP_ANSWER = 1.0  # an app's choice stands for so long, so that a refused flow does not ask with every packet

# Rates
SHORTEST_WINDOW = 0.2  # a rate over less says little
WINDOW = 1.0  # a rate is taken over so long, once the flow has run that long
JITTER = 0.04  # senders and queues bunch packets together by about so much
COUNTERS = 0.1  # for a switch's counters, beyond the usual round trip; the last rates serve for one that is slower
FIRST_COUNTERS = 0.5  # likewise, where there are no last rates
COUNTERS_SPACING = 0.02  # between the routine reads of two switches, so that they do not hold up first packets
LOAD = 0.2  # the links' load is added up no more often, since that takes every flow

# Updates
SETTLE = 0.01  # failures that are found together are repaired together
STEADY = 3.0  # a flow's home must have worked for so long before the flow returns, lest it flap
BACK_OFF = (0.5, 8.0)  # the first pause before what could not be mended is tried again, and the longest
RECOVERY = 30.0  # for the switches to connect before an interrupted update is planned without them
LULL = 1.0  # the longest that a flow which has moved waits for others, to remove its old rules together with them
CLEAR = 5.0  # the longest that a drain waits for bypasses and multicast to leave
THROTTLE_BURST = 0.05  # of its rate that a throttle lets through at once, to allow for jitter
REBALANCE_REST = 10.0  # between two rebalances that nobody asked for, so that rates have settled
FULL_LINK = 0.5  # allowed for a marker to pass a full link, where it waits and may need sending again

# Holds and markers
CONTROL = 0.05  # what a hold may last beyond the old path's delay and the trips to the controller
HOLD_MARGIN = 1.0  # beyond the longest that the old path can take, before a hold gives up by itself
MARKER_RETRY = 0.1  # a full queue may drop a marker; a second one does no harm
BYPASS_MARKER_RETRY = 0.03  # sooner on a bypass, as the far end of a dead link may not have turned yet
MARKER_PAUSE = 0.4  # the longest between two tries; if a marker is only late, more of them make it later
MARKER_SPACING = 0.025  # between any two retries while reports still come, so that they cannot swamp a slow machine
MARKER_GIVE_UP = 3.0  # then the hold is opened without its marker, before it would give up by itself on a long path
BROKEN_PATH = 0.01  # beyond a broken path's delay, by when all that was past the break has left
LONGEST_RELEASE = 5.0  # then whatever is still parked goes at once, so that a move ends

# Bypasses
BYPASS_GATHER = 0.1  # a link's first flow gets its rules first, and links that get flows together share requests
REPAIR_FIRST = 0.5  # for so long, and so many trips, a repair has the switches to itself
REPAIR_TRIPS = 3
BYPASS_CHECK = 1.0  # for a probe to pass along a new bypass, beyond its delay
BYPASS_RETRY = 2.0  # before a bypass or a dead link that failed that check is tried again
BYPASS_LINGER = 1.0  # for the frames that are still on a bypass, and for multicast to find another tree
STRANDED = 5.0  # on a bypass, until flows that have no other way may be turned back at the risk of reordering
MONITOR_REPORT = 0.25  # after its switch comes up, by when a link monitor that had turned unheard has said so again

# Multicast
TREE_GATHER = 0.02  # changes come in bursts, and unicast's writes go first
TREE = 0.5  # for changes to end, and for writes to land, in a network of up to 100 switches
FIRST_TREE = 5.0  # likewise while the network is still coming up
TREE_LINGER = 2.0  # for frames that are still on an old tree
TREE_NOTICE = 0.3  # for other controllers to hear of a change, and write the new tree
NEW_SENDER = 1.0  # the longest that a frame waits for its switch to be told of its sender
QUERY_INTERVAL = 60.0  # between the regular queries of a port
REGULAR_RESPONSE = 10.0  # how long hosts may take to answer those, as is usual in IGMP,
START_RESPONSE = 1.0  # and the first after a start, when members are not known,
LEAVE_RESPONSE = 0.3  # and the one after a host has left, while its port still gets the group
QUERY_SLACK = 0.1  # for the query's way there, and the answer's back
ROUTER = 255.0  # a router answers no query, and is forgotten so long after its own last one, as in IGMP

# The store, and other controllers
STORE_GATHER = 0.05  # records that come within this time share a transaction
STORE_RETRY = 0.5  # between attempts at a store that has failed
LEASE = 3  # etcd counts whole seconds, and grants no less than two
RENEW = 0.5  # so that a lease outlasts several lost renewals
ETCD_CALL = 1.0  # then another of etcd's members is asked
ELECTION = 4.0  # etcd may be silent for so long while it replaces its leader
WATCH_QUIET = 0.5  # a watch is asked for a sign of life so often
ETCD_ALARMS = 2.0  # between two looks at whether etcd is full, which it does not announce
LATE_DOMAIN = 20.0  # a domain that has never had a controller is left for its own so long
CLAIM_TURN = 0.1  # a controller waits so long for each domain that it has taken over, so that others claim first
HANDOVER = 2.0  # for a domain's own controller to connect to its switches
PEER_HELLO = 5.0  # for a peer to prove that it is a member
PEER_PING = 0.2  # a peer that takes longer is not running, so its switches' silence means nothing
PEER_NEWS = 0.02  # until another controller's switch is known to be down
PEER_INSTALL = 3.0  # for another controller to say that it has installed a flow
