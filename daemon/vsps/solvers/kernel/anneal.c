// Simulated annealing over each facility's level and count. Every move is judged by re-solving the flow.

#include "kernel.h"

// The chance that a move goes on to change a neighbour too, and that a change is to a count and not to a level.
static const double NEIGHBOUR_CHANCE = 0.35, RECOUNT_CHANCE = 0.25;
// A move is dropped unfinished once the LP is worse than acceptable by this many servers, which rounding cannot undo.
static const double GIVE_UP_SERVERS = 4;
// With fractional servers the search is for reaches that other fleets will use too. Without these two costs, reaches
// would drift wherever capacity is paid for. One is a share of every server's cost; one is in servers, for no reach.
static const double PAID_SERVER_SHARE = 0.05, NARROWNESS_SERVERS = 0.05;

static uint64_t random_state;
// The least cost with whole servers since `begin`. Its fleet is in `fleet_level` and `fleet_servers`.
static double best_cost;
static double unserved_charge, give_up_margin;
static bool whole;

static uint32_t random_bits(void) {
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    return random_state >> 32;
}

static int below(int count) { return (uint64_t)random_bits() * count >> 32; }
static double uniform(void) { return random_bits() / 4294967296.0; }

// Close to exponential with a mean of 1, without a maths library.
static double exponential(void) { return 0.693 * (__builtin_clz(random_bits() | 1) + uniform()); }

// A number of levels, as likely to be of any order of magnitude.
static int stride(int index) { return 1 + below(1 << below(32 - __builtin_clz(level_count(index)))); }

static int whole_servers(const Facility *facility) {
    return facility->members ? max(1, __builtin_ceil(facility->servers * (1 - 1e-10))) : 0;
}

typedef struct {
    double fractional, whole;
} Cost;

// Of the present flows, beyond what is paid for in any case.
static Cost cost(void) {
    Facility *overflow = &facilities[OVERFLOW];
    double shared = traffic_cost + penalty * overflow->load_rps + unserved_charge * overflow->members;
    Cost sum = {shared, shared};
    for (int index = 0; index < facility_count; index++) {
        Facility *facility = &facilities[index];
        if (facility->changed) {
            int farthest = NONE;
            if (facility->members)
                for (farthest = facility->end - 1; flow[farthest] == 0; farthest--) work++;
            facility->used_level = farthest == NONE ? CLOSED : pair_level[farthest];
            facility->servers = servers_for(index, whole ? facility->used_level : facility->level, facility->load_rps);
            facility->changed = false;
            work += 10;
        }
        if (!whole) {
            double narrowness = 1 - (facility->level + 1.0) / level_count(index);
            double servers = PAID_SERVER_SHARE * facility->servers / typical_size[index];
            sum.fractional += typical_cost[index] * (servers + NARROWNESS_SERVERS * narrowness);
        }
        if (!facility->members) continue;
        sum.fractional += fractional_cost(index, max(smallest_count[index], facility->servers));
        if (whole) sum.whole += whole_cost(index, whole_servers(facility));
    }
    work += 2 * facility_count;
    return whole ? sum : (Cost){sum.fractional, sum.fractional};
}

static void keep_if_best(Cost now) {
    if (now.whole >= best_cost * (1 - 1e-12)) return;
    best_cost = now.whole;
    for (int index = 0; index < facility_count; index++) {
        fleet_level[index] = facilities[index].level;
        int servers = max(whole_servers(&facilities[index]), paid_for[index]);
        fleet_servers[index] = whole ? rung_from(index, servers, 1) : FLEXIBLE;
        // The count may only be enough for the reach that is in use.
        if (whole && facilities[index].members) fleet_level[index] = facilities[index].used_level;
    }
}

// A facility that is worth changing: one with traffic, and without free capacity, if there is one.
static int busy_facility(void) {
    int index = 0;
    for (int tries = 0; tries < facility_count + 8; tries++, work++) {
        index = below(facility_count);
        if (facilities[index].members && (facilities[index].price > 1e-9 * penalty || !below(8))) break;
    }
    return index;
}

static int random_member(int index) {
    int pair = first_member[index];
    for (int skipped = below(facilities[index].members); skipped; skipped--, work++) pair = next_member[pair];
    return pair;
}

// One of the client's routes, not the last, which is the overflow.
static Route *random_route(int client) {
    return routes + first_route[client] + below(first_route[client + 1] - first_route[client] - 1);
}

static void set_level(int index, int level) {
    // A fixed count was chosen for the old level, so it is sometimes set free.
    bool release = !facilities[index].members || (whole && below(2));
    if (limit[index] > 0) set_choice(index, level, release ? FLEXIBLE : facilities[index].fixed);
}

static void reach(const Route *route) {
    if (route->pair >= facilities[route->facility].end) set_level(route->facility, pair_level[route->pair]);
}

// What a route would cost at the present prices, with the capacity that a longer reach loses.
static double estimate(const Route *route, double rps) {
    int index = route->facility, level = pair_level[route->pair];
    Facility *facility = &facilities[index];
    work += 20;
    if (route->pair < facility->end) return rps * (facility->price + route->cost);
    if (!facility->members)
        return rps * route->cost + fractional_cost(index, max(smallest_count[index], servers_for(index, level, rps)));
    double servers = max(1, facility->servers);
    double lost_rps = capacity_rps(index, facility->level, servers) - capacity_rps(index, level, servers);
    return rps * route->cost + (rps + lost_rps) * max(facility->price, facility->cost_per_rps / 16);
}

// Extends another facility to this pair's client, unless one that already reaches it seems as good.
static void rehome(int pair) {
    Route *best = 0;
    double least = INFINITE, noise = below(2) ? 0.1 : 2;
    int client = pair_client[pair];
    for (Route *route = routes + first_route[client]; route < routes + first_route[client + 1] - 1; route++) {
        if (route->pair == pair || limit[route->facility] <= 0) continue;
        double guess = estimate(route, flow[pair]) * (1 + noise * uniform());
        if (guess < least) least = guess, best = route;
    }
    if (best) reach(best);
}

static void shorten(int index, int level) {
    int end = level <= CLOSED ? first_pair[index] : level_end[first_level[index] + level];
    for (int pair = facilities[index].end - 1; pair >= end; pair--)
        if (flow[pair] > 0) rehome(pair);
    set_level(index, level <= CLOSED ? CLOSED : level);
}

static void recount(int index) {
    static const int steps[] = {-1, -1, -1, -1, 0, 1, 1, -2, 2};
    int step = steps[below(sizeof steps / sizeof *steps)];
    // The next rung may be a poor mix, so a step is sometimes as long as a real server.
    if (typical_size[index] > 1 && below(2)) step *= 1 + below(typical_size[index]);
    int servers = rung_from(index, whole_servers(&facilities[index]) + step, step < 0 ? -1 : 1);
    bool release = facilities[index].fixed != FLEXIBLE && !below(4);
    servers = max(paid_for[index], min(servers, limit[index]));
    set_choice(index, facilities[index].level, release ? FLEXIBLE : servers);
}

static void change(int index) {
    Facility *facility = &facilities[index];
    if (whole && uniform() < RECOUNT_CHANCE) return recount(index);
    // In percent: close it, drop its unused reach, shorten it, let a neighbour reach one of its clients, extend it.
    int kind = below(100);
    if (kind < 2) return shorten(index, CLOSED);
    if (kind < 10) return shorten(index, facility->used_level);
    if (kind < 50) return shorten(index, facility->used_level - stride(index));
    if (kind < 75 && facility->members) return reach(random_route(pair_client[random_member(index)]));
    set_level(index, min(facility->level + stride(index), level_count(index) - 1));
}

static void propose(void) {
    if (facilities[OVERFLOW].members && !below(3)) {
        int pair = random_member(OVERFLOW);
        return below(2) ? rehome(pair) : reach(random_route(pair_client[pair]));
    }
    int index = busy_facility();
    // Some changes only pay together with a neighbour's.
    for (bool more = true; more;) {
        more = facilities[index].members && uniform() < NEIGHBOUR_CHANCE;
        int neighbour = more ? random_route(pair_client[random_member(index)])->facility : NONE;
        change(index);
        index = neighbour;
    }
}

// Starts from the flow that `solve` left, and returns its cost.
EXPORT double begin(int seed, int whole_servers) {
    random_state = (uint64_t)seed * 0x9E3779B97F4A7C15u + 1, whole = whole_servers;
    double dearest = 0;
    for (int index = 0; index < facility_count; index++)
        dearest = max(dearest, max(typical_cost[index], whole_cost(index, 1)));
    // The penalty on a tiny client's req/s could be less than the server that it needs.
    unserved_charge = whole ? 2 * dearest : 0, give_up_margin = GIVE_UP_SERVERS * dearest;
    best_cost = INFINITE;
    keep_if_best(cost());
    return best_cost;
}

// Makes moves at one temperature until `steps` of work are done, and returns the least cost since `begin`.
//
// Whole servers make the cost a staircase, on which small gains do not show. So the search minimises a blend, in which
// `rounding_weight` is the share of the cost with whole servers, and the rest is the cost with fractions of one.
EXPORT double anneal(double steps, double temperature, double rounding_weight) {
    Cost now = cost();
    double energy = now.fractional + rounding_weight * (now.whole - now.fractional), value = dual_value();
    remember();
    for (int64_t stop = work + steps; work < stop && best_cost > 0; work += 60) {
        double allowed = temperature * exponential();
        propose();
        if (balance(value + allowed + give_up_margin)) {
            Cost after = cost();
            keep_if_best(after);
            double proposed = after.fractional + rounding_weight * (after.whole - after.fractional);
            if (proposed <= energy + allowed) {
                energy = proposed, value = dual_value();
                remember();
                continue;
            }
        }
        undo();
    }
    return best_cost;
}
