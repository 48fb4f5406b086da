"""The solvers' tuning constants. They trade time against cost and gap; no plan's validity depends on them."""

# --- Client aggregation ---

# Clients. Above this the search is slow, so it runs on groups of them.
AGGREGATE_ABOVE_CLIENTS = 2500
# Groups. More follow the RTTs more closely; fewer are searched faster.
AGGREGATE_GROUPS = 1800
# With less budget than this, aggregating would leave no time for the search.
AGGREGATE_MIN_SECONDS_PER_CLIENT = 3e-4

# --- Lagrangian relaxation ---

# How far a piecewise linear capacity may overstate the curve. Less takes more pieces.
KNOT_TOLERANCE_SERVERS = 0.02
# Whole counts tighten the bound by up to a server per facility, which matters only in small fleets. Past this many
# counts, or this many client-datacenter pairs, servers are fractional, so work does not grow with demand.
WHOLE_SERVER_COUNTS = 400
WHOLE_SERVER_MAX_PAIRS = 12_000

# With a tariff, only the last count of each step in cost is taken, and at most this many.
WHOLE_SERVER_RUNGS = 150
# Entries of the table that gives a tariff's cost with whole servers. Beyond it, servers are fractional.
STAIRCASE_CELLS = 1 << 15

# --- Volume algorithm ---

# Turns of the estimate of where on its tariff each facility ends up, from which the first prices come.
MARGINAL_COST_TURNS = 60
# Bands per facility at the start. Few keep steps cheap, and those that matter get split.
INITIAL_BANDS = 4
# Steps between band splits, each of which rebuilds the relaxation.
ASCENT_STEPS_PER_ROUND = 20
# Rounds in one ascent if the budget sets none, so that a slow rise leaves time for the plan.
ASCENT_MAX_ROUNDS = 60
# Passes of band splitting on a warm start. Each halves the chosen bands.
WARM_START_SPLITS = 12
# Share of the Polyak step. Below this, prices hardly move and the ascent ends.
ASCENT_MIN_STEP_SIZE = 1e-3
# Share of capacity. Splitting a band that overstates less would hardly raise the bound.
BAND_SPLIT_OVERESTIMATE = 1e-3

# --- Restricted MIP ---

# Options, and client-datacenter pairs. Past these sizes HiGHS neither finishes nor keeps to its time limit.
MIP_MAX_OPTIONS = 4000
MIP_MAX_PAIRS = 30_000
# Nonzeros: this many, and this many more for each second. HiGHS does not look at the clock within a round of cuts.
MIP_NONZEROS, MIP_NONZEROS_A_SECOND = 20_000, 6000
# Tighter than the relaxation's tolerance, because the MIP's flows must fit the real capacities.
MIP_KNOT_TOLERANCE_SERVERS = 0.002
# The MIP runs when annealing has stopped gaining, or at once if two runs of it have left a gap above this.
MIP_EARLY_ABOVE_GAP = 0.015
# A restricted MIP that has not finished in this time, plus this much for each pair, seldom does.
MIP_LEAST_SECONDS = 0.3
MIP_SECONDS_PER_PAIR = 0.008

# --- The kernel's capacity table ---

# How far interpolation may miss the model.
TABLE_TOLERANCE_SERVERS = 0.01
# The most counts sampled for each model; and the most reaches, shared among the models, with the least that each gets.
TABLE_COUNTS = 16
TABLE_REACHES = 150
TABLE_LEAST_REACHES = 10

# --- Annealing. Steps are the kernel's; temperatures are in costs of one server, at the start and the end of a run ---

# Unserved demand costs this many times the mean cost of a req/s, so that serving comes first.
UNSERVED_PENALTY_FACTOR = 100
# The first reaches give up 0.1% of capacity for 1% more demand within reach.
START_REACH_ELASTICITY = 0.1
# The first run's length, and the most of the budget that it gets. Later runs double, up to this many times as long.
ANNEAL_STEPS_PER_PAIR = 3e4
FIRST_ANNEAL_SHARE = 0.8
ANNEAL_MOST_GROWTH = 8
ANNEAL_TEMPERATURE = (0.15, 0.05)
# Added to the first temperature, for each server of an average facility.
ANNEAL_HEAT_PER_SERVER = 0.007
# A run first finds the reaches, with fractions of servers, and then minds whole servers more and more.
ANNEAL_ROUNDING_WEIGHT = (0.05, 0.85)
# After this many runs in a row without a gain, more time is not likely to matter.
IDLE_ROUNDS = 5

# --- Overload ---

# Rounds of ascent and search. The limit ends the search when bound and plan do not meet.
SHORTAGE_ROUNDS = 6
SHORTAGE_STEPS_PER_PAIR = 5e3
# In req/s of one server.
SHORTAGE_TEMPERATURE = (0.3, 0.003)

# --- Redundancy ---

# Annealing of one scenario's reaches in one round. A scenario that falls short at the start gets this many times more.
SCENARIO_STEPS_PER_PAIR = 600
SCENARIO_FIRST_EFFORT = 8
SCENARIO_TEMPERATURE = (0.2, 0.01)
# A round starts from a fleet that is smaller than the best by a share in this range, and shifted at most this share
# of the way to the relaxation's.
REDUNDANT_SQUEEZE = (0.01, 0.12)
REDUNDANT_MOST_SHIFT = 0.6
REDUNDANT_IDLE_ROUNDS = 20
# Time kept back for each loss's routes and their check, in passes over a plan.
REDUNDANT_FINISH_PASSES = 1.0
# Benders decomposition ends at this gap, or when no bottleneck lacks more than this many servers.
BENDERS_GAP = 5e-4
BENDERS_TOLERANCE_SERVERS = 0.01
BENDERS_MOST_ITERATIONS = 200
# The MIP that rounds a fleet: how far a count may move, its gap, and how often it is solved again with new cuts.
ROUNDING_MOST_SERVERS = 3
ROUNDING_GAP = 1e-3
ROUNDING_MOST_ITERATIONS = 8
# The slower bound is computed above this gap, and up to this many (scenario, client, datacenter) triples.
SPLIT_BOUND_ABOVE_GAP = 0.015
SPLIT_BOUND_MOST_TRIPLES = 120_000
# Rounds of ascent for each scenario, whose first prices are good already.
SPLIT_BOUND_ROUNDS = 8

# --- The paper's solvers ---

# Joint minds a tariff's whole servers up to a fleet of this many of its largest. Later clients fill them in any case.
PACKING_WHOLE_SERVERS = 2
# Tariffs that it compares in a step: this many, shared among the clients, with the least that each gets. Their prices
# even out as they fill, so few can be ruled out unseen.
PACKING_TARIFFS = 6000
PACKING_LEAST_TARIFFS = 3
# One LP for each server is too slow at scale, so a facility first sheds this share of its servers at once.
POST_OPT_STRIDE_SHARE = 1 / 32
# Options. Each is held by both PuLP and HiGHS, so their number bounds the memory.
MILP_MAX_OPTIONS = 200_000
