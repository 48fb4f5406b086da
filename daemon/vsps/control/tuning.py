"""The controller's fixed constants, by stage. What a user may change is in `settings`."""

# Observe

# Samples in an RTT's median. With five, two outliers change nothing.
RTT_SAMPLES = 5
# An RTT estimate ignores smaller changes, so that jitter does not rebuild the problem. A rise threatens the SLA,
# so it counts sooner.
RTT_RISE_MS, RTT_FALL_MS = 0.5, 1.5
# Sources for one client. It bounds the table when senders invent names.
MOST_SOURCES = 1000
# Share of the peak rate. Where no client can meet the SLA, servers are sized just to keep up.
STRANDED_UTILIZATION = 0.8

# Choose

# The budget for repairing plans inside one step. The thorough solve has the time for more.
REPAIR_ROUNDS, REPAIR_GAP = 2, 0.01
# Share of the cycle, as work of about that many seconds.
REPAIR_CYCLE_SHARE = 1 / 8

# Route

# Factor on demand. Demand is seen late, so an emergency route leaves this much room where it can.
EMERGENCY_MARGIN = 1.05
# Factor on demand. It leaves room to round the weights of a client that is split over five datacenters.
ROUNDING_MARGIN = 1.02
# Factor on capacity. Overloading few datacenters keeps the others within the SLA, but past this one would
# collapse, and pass all its traffic on to the next.
MOST_OVERLOAD = 2.0
# Share of a client's traffic. A smaller step is not worth a message, unless it ends the move.
LEAST_SHIFT = 0.003
# Factor on demand. A datacenter at its maximum may give up its headroom for a swap, down to this.
SWAP_MARGIN = 1.005

# Scale

# Share of a fleet. One action is worth this much of it running spare for one scale-down window, which batches the
# small steps of a large fleet.
ACTION_WORTH = 0.18
# Servers. A fleet up to this size follows its need exactly.
SMALL_FLEET = 10
# Share of the need. The most that batching adds to a growth.
MOST_EXTRA = 0.1
# Changes by someone else within `avoid_seconds`. One is an operator; this many are a rival writer.
OVERWRITES_TO_CONTEST = 2
