"""The controller's fixed constants, by stage. What a user may change is in `settings`."""

# Observe

# Samples in an RTT's median. With five, two outliers change nothing.
RTT_SAMPLES = 5
# An RTT estimate ignores smaller changes, so that jitter does not rebuild the problem. A rise threatens the SLA,
# so it counts sooner.
RTT_RISE_MS, RTT_FALL_MS = 0.5, 1.5
# Sources for one client. It bounds the table when senders invent names.
MOST_SOURCES = 1000
# Multiples of `stale_seconds` by which a source's successor may start before it stops.
HANDOVER_STALES = 3
# Factors by which silent sources may have reported more than their successors: in all, and where they are as many.
HANDOVER_SLACK, HANDOVER_SLACK_EACH = 1.25, 2.0
# Share of the peak rate. Where no client can meet the SLA, servers are sized just to keep up.
STRANDED_UTILIZATION = 0.8

# Estimate demand. A horizon is one boot and two cycles: how far ahead servers have to be ordered.
# History is counted in spans. A span is one horizon, up to this many cycles: 150 s by default.
MOST_SPAN_CYCLES = 10

# Horizons that the trends remember, and spans that the peaks look back over.
TREND_HORIZONS = (0.3, 1.5, 6.0)
PEAK_SPANS = (2, 6, 24)
# Share of the level that a trend may add. A step looks like a steep trend for a moment, so more is allowed only once
# demand has risen in every cycle for a whole horizon.
MOST_RISE, MOST_LASTING_RISE = 0.15, 1.0
# Factor. A change this large within one cycle, beyond the usual noise, is a step and not a trend.
JUMP = 1.5
# Factor. Gentler daily rises are left to the trends, which time them better than five-minute slots can.
SEASONAL_JUMP = 1.15
# Factor on the recent mean, beyond which demand is a spike.
SPIKE = 1.15
# Share of present demand that is always spare.
LEAST_HEADROOM = 0.03
# Share of the cost that it is worth to avoid as many late requests as the goal allows in all. Where the usual
# error of a prediction is above the second figure, it grows in proportion, which keeps noisy demand at the goal.
ERROR_BUDGET_WORTH, CALM_ERROR = 0.02, 0.05
# Spans over which errors fade: 33 hours by default.
ERROR_MEMORY_SPANS = 800
# Share of an error by which the next one like it may differ.
ERROR_SPREAD = 0.3
# Leaps that have not been seen yet are assumed for this share of requests. Their mean size is this many times the
# usual error of a prediction, which is averaged over these spans.
UNSEEN_LEAP_SHARE, UNSEEN_LEAP_SIZE, USUAL_ERROR_SPANS = 0.045, 2.0, 48
# A larger usual error is noise, which the histograms see for themselves.
MOST_LEAP_ERROR = 0.035
# Demand of this many times every prediction is not scored: no headroom would pay for it.
BEYOND_HEADROOM = 3.0
# Below this share of the mean demand, errors count less as noise: a quiet night says little about the day.
QUIET_SHARE = 0.1
# Spans of history for which those leaps are assumed to be twice as large. With less history they are larger still.
YOUNG_SPANS = 24
# Share of the cost by which another predictor has to win.
PREDICTOR_LEAD = 0.005
# Factor on the requests that a shortage makes late when routes are too slow to spread it over the neighbours.
SLOW_ROUTES_HARM = 1.55
# The same where requests are counted one by one against a percentile. A shortage then makes only some of them late.
COUNTED_HARM = 0.5
# More scores would add work and say nothing new.
SCORES_A_HORIZON = 12
# Share of its capacity that a datacenter must keep at its neighbour's RTTs, for the two to share headroom.
SHARED_CAPACITY = 0.7

# A report is a leap above this factor on the recent peak, plus the load of this many servers. Until the next report
# confirms it, servers are ordered for at most the third figure times that. The peak fades over the last, in spans.
LEAP, LEAP_SERVERS, LEAP_STEP, LEAP_SPANS = 1.5, 2, 2.0, 48
# Factor on the recent peak that one further report can confirm, so that two absurd samples are bounded too.
MOST_CONFIRMED = 10.0
# Demand is off a cliff below these shares of both its short mean and its long one, which remember these spans.
CLIFF, CLIFF_OF_USUAL, CLIFF_SHORT_SPANS, CLIFF_LONG_SPANS = 0.55, 0.6, 4, 144
# Share of the held level at which the cliff is over. After the hold, the level halves in the second share of that time.
CLIFF_RECOVERED, CLIFF_HALF_LIFE = 0.75, 1 / 3
# Share of a client's requests. While more fail, its demand may be mostly retries.
RETRIED_ERRORS = 0.1
# Shares of a measured load. An excess over the routed load counts from the first, and is reported from the second.
LEAST_EXCESS, NOTABLE_EXCESS = 0.02, 0.1

# Estimate capacity. A period is half a boot, or the window of a report if that is longer: 60 s by default.

# Cycles. A report is taken to cover up to this long, or half of `stale_seconds`.
REPORT_WINDOW_CYCLES = 3
# Share of the SLA that is left for the time in the datacenter, where one figure has to stand for a server's capacity.
TYPICAL_BUDGET = 0.85
# SLAs. A latency this high is taken for a timeout, which says only that the load is too much.
TIMEOUT_SLAS = 3.0
# Samples are kept in bins of this relative width in load. One averages this many, and the busiest are kept.
BIN_WIDTH, MOST_BIN_WEIGHT, MOST_BINS = 0.04, 100.0, 48
# Samples from which a bin counts as known.
LEAST_BIN_WEIGHT = 2.0
# Periods over which a bin that gets no samples fades: two days by default. A short memory forgets where the knee is.
CURVE_MEMORY_PERIODS = 3000
# Periods between two fits of a curve that has settled. A surprising sample is fitted at once.
MOST_PERIODS_A_FIT = 8
# Relative error of the curve's family at low load, however many samples there are.
CURVE_ERROR = 0.025
# Relative noise of a latency report: at first, and at least. It is then averaged over this many samples.
FIRST_NOISE, LEAST_NOISE, NOISE_SAMPLES = 0.1, 0.03, 60
# Relative change of the load within a report's window at which the report counts half.
STEADY_LOAD = 0.08
# Samples with the same verdict before one of them goes into the curve.
SETTLING_SAMPLES = 5
# The same for a speed that is not the normal one. It is less certain, and a wrong one would bend the shared curve.
CHANGED_SETTLING_SAMPLES = 30
# Plans use a curve that is slower than this share of the likely ones, with this share added to its latency.
CURVE_QUANTILE, LATENCY_MARGIN = 0.75, 0.06
# Share by which capacity may rise in one period, and by which it may lie above the busiest load that met the SLA.
CAPACITY_STEP, EXPLORATION = 0.03, 0.3
# Share of the SLA. With less to spare at the busiest load, the knee is near.
FAR_FROM_SLA = 0.14
# EXPLORATION when less is to spare: the knee may be just beyond that load.
EXPLORATION_NEAR_SLA = 0.07
# Share of the stated capacity below which loads cannot refute it, unless latency is high and rising.
LIGHT_LOAD = 0.4
# Factor. Learning never takes a server to carry less than the stated capacity over this.
MOST_CAPACITY_LOSS = 5.0
# The knee is found once latency rises this many times as fast as load, in percent, over this last share of the load.
KNEE_ELASTICITY, KNEE_SPAN = 2.0, 0.1
# A percentile is about as certain as a mean of this many times the requests above it.
TAIL_WORTH = 16
# Share by which capacity has to change before "since" starts again in the status.
NOTABLE_CHANGE = 0.1
# Absolute error of a utilisation report near one half, and the samples that its line remembers.
UTILIZATION_ERROR, UTILIZATION_SAMPLES = 0.025, 3000
# With no latency to go by, servers are full at this utilisation.
FULL_UTILIZATION = 0.9
# A datacenter's speed moves in these relative steps, and at most by this factor either way.
SPEED_STEP, MOST_SPEED_CHANGE = 0.025, 4.0
# For each sample: the chance that speed or delay has changed, and that the sample is just wrong. Their ratio makes two
# or three samples prove a change, and never one.
CHANGE_CHANCE, OUTLIER_CHANCE = 5e-4, 1e-3
# How sure it has to be that servers will not help.
DELAY_CERTAINTY = 0.9
# Periods without a sample: until a datacenter borrows from its like, and until it forgets its own speed and its delay.
IDLE_PERIODS, OWN_SPEED_PERIODS, OWN_DELAY_PERIODS = 3, 360, 30
# Requests in one report. Below the first, means are too noisy to show a slowdown soon. That ends at the second.
FEW_REQUESTS, ENOUGH_REQUESTS = 100, 150
# Factor. One trial on latency alone adds at most this many servers, and a delay that would take more is not sized for.
GROWTH_STEP = 1.5

# Estimate times

# Orders whose boot times are remembered for each datacenter.
BOOT_SAMPLES = 7
# Factor by which a learned boot time may differ from the stated one.
MOST_TIME_CHANGE = 10.0
# Reports that the route lag remembers, and the cycles of lag that reports themselves explain.
LAG_SAMPLES, REPORT_LAG_CYCLES = 300, 4
# Factor by which a route lag may exceed the longest time for which a change has been watched.
MOST_LAG_OVER_WATCHED = 3.0

# Choose

# The budget for repairing plans inside one step. The thorough solve has the time for more.
REPAIR_ROUNDS, REPAIR_GAP = 2, 0.01
REPAIR_WORK_SECONDS = 0.5
# Clients moved one by one to make room. Past this many, a search over the whole network is quicker.
REPAIR_EVICTIONS = 500

# Route

# Factor on demand. Demand is seen late, so an emergency route leaves this much room where it can.
EMERGENCY_MARGIN = 1.08
# Routes are checked against demand this many cycles on, at its present pace, up to this factor. Part of the headroom,
# up to this share of demand, is added for noise.
NEAR_CYCLES, MOST_NEAR_RISE, MOST_NEAR_NOISE = 1.5, 1.25, 0.03
# Boots for which traffic that was spilled onto a neighbour is expected to go home again, and gets no servers there.
SPILL_BOOTS = 3
# Steps of weight to leave room for: enough to round a client that is split over five datacenters.
ROUNDING_STEPS = 5
# Factor on capacity. Overloading few datacenters keeps the others within the SLA, but past this one would
# collapse, and pass all its traffic on to the next.
MOST_OVERLOAD = 2.0
# Share of the requests that overload would make late where it is. It is moved only if that makes at most these late.
SPILL_HARM = 0.5
# Share of a client's traffic. A smaller step is not worth a message, unless it ends the move.
LEAST_SHIFT = 0.003
# Factor on demand. A datacenter at its maximum may give up its headroom for a swap, down to this.
SWAP_MARGIN = 1.005
# Share of one client's traffic that probes a delayed or failing datacenter. A router rounds it to whole steps.
PROBE_WEIGHT = 0.004

# Scale

# Share of a fleet. One action is worth this much of it running spare for one scale-down window, which batches the
# small steps of a large fleet.
ACTION_WORTH = 0.22
# Servers. A fleet up to this size follows its need exactly.
SMALL_FLEET = 10
# Share of the need. The most that batching adds to a growth.
MOST_EXTRA = 0.1
# Share of the automatic headroom that a growth adds on top, so that the need can waver without further actions.
WAVERING_SHARE = 0.14
# Scale-down windows. A shrink that is undone within the first doubles the window, up to a factor of the second. The
# factor halves again over the third.
UNDONE_WINDOWS, MOST_PATIENCE, PATIENCE_HALF_LIFE_WINDOWS = 4, 6.0, 20
# Multiples of `avoid_seconds` after a contest for which one more change by someone else renews it.
CONTEST_MEMORY = 4
# Share of the need. The most that is ordered on top of it for servers that are missing.
MOST_REPLACEMENTS = 0.5
# Cycles. A datacenter that was unhealthy for no longer gets its traffic back without a recovery.
FALSE_ALARM_CYCLES = 2

# The work that a failover between cycles may spend on searching for room. The cycle after it searches on.
FAILOVER_WORK_SECONDS = 0.2

# With nearly every server reserved, any crumb is a large share of the on-demand cost. So a saving is weighed against
# at least this share of what all the servers would cost on demand.
LEAST_ON_DEMAND_SHARE = 0.25
