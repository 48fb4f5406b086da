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

# --- Volume algorithm ---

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
# Tighter than the relaxation's tolerance, because the MIP's flows must fit the real capacities.
MIP_KNOT_TOLERANCE_SERVERS = 0.002

# --- The search in `auto` ---

# In the LP, unserved demand costs this many times a high dual price, so that serving comes first.
UNSERVED_PENALTY_FACTOR = 100
# Facilities searched together: enough to trade traffic, and few enough for quick moves.
CLUSTER_SIZES = (12, 16)
# How often a stalled search restarts from sampled reaches, to leave a local optimum.
ROUNDS_PER_RESTART = 10
# Rounds without improvement before the first restricted MIP, which is slow next to annealing.
STALL_ROUNDS_BEFORE_MIP = 8
# Client-datacenter pairs. Above this every LP solve is slow, so clusters are searched one at a time.
DECOMPOSE_ABOVE_PAIRS = 12_000
# One cluster gets at most the budget divided by this, and this many rounds, so that many get a turn.
CLUSTERS_PER_BUDGET = 14
ROUNDS_PER_CLUSTER = 8

# --- Annealing ---

# Chains advanced together, which spreads NumPy's overhead per call.
ANNEAL_CHAINS = 96
# Steps per run. Short runs let the search visit many clusters.
ANNEAL_STEPS = 60
# In costs of one server: a move that adds one is sometimes accepted at the start, and hardly ever at the end.
ANNEAL_START_TEMPERATURE = 0.4
ANNEAL_END_TEMPERATURE = 0.07
# Candidate levels and server counts per facility. They bound the capacity table that each run builds.
ANNEAL_LEVELS = 20
ANNEAL_COUNTS = 48

# --- Cuts ---

# Every annealing move is checked against the pool, so past this many a new cut replaces the oldest.
MAX_CUTS = 400

# --- Overload ---

# Rounds of ascent and search. The limit ends the search when bound and plan do not meet.
SHORTAGE_ROUNDS = 6

# --- Redundancy ---

# (Failure, client, datacenter) triples. Above this the shared LP takes too long to be of use.
SHARED_LP_MAX_TRIPLES = 120_000
# Restarts of its local search. The limit leaves time for dropping and swapping servers.
SHARED_LP_RESTARTS = 20
# Each failure also pays this share of its own servers. Without it, a reach that helps in only one of several equally
# tight failures would look useless.
FAILURE_OWN_COST_SHARE = 0.004

# --- The paper's solvers ---

# One LP for each server is too slow at scale, so a facility first sheds this share of its servers at once.
POST_OPT_STRIDE_SHARE = 1 / 32
# Options. Each is held by both PuLP and HiGHS, so their number bounds the memory.
MILP_MAX_OPTIONS = 200_000
