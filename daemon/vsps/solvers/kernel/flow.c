// The request-distribution LP as a min-cost flow, by successive shortest paths, kept warm between changes.
//
// The invariant is dual feasibility: every client sends only to the facilities in reach where price plus pair cost is
// least, and every facility supplies what its supply curve offers at its price. A change keeps that, and leaves loads
// out of balance with supplies. `balance` then moves clients along shortest paths of facilities until they agree.

#include "kernel.h"

Facility *facilities;
Route *routes;
int *first_route, *pair_facility, *pair_level, *first_member, *next_member;
double traffic_cost, penalty;
int64_t work;

// Pairs with flow are linked twice: as members of their facility, and as shares of their client.
static int *previous_member, *first_share, *next_share;
static double price_tolerance;

// The state at the last `remember`.
static Facility *old_facilities;
static double old_traffic_cost, *old_flow;
static int *changed_pairs, changed_count;
static bool *pair_changed;

// Dijkstra's label. The path's last step moves flow from the pair `from` to the pair `to`.
typedef struct {
    double distance;
    int search, previous, from, to;
    bool settled;
} Label;
static Label *labels;
static int *queue, queued, search;

typedef struct {
    int from, to;
} Move;
static Move *moves;
static int move_count;

void allocate_flow(void) {
    int pairs = pair_count + client_count, count = facility_count + 1;
    ALLOCATE(facilities, count), ALLOCATE(old_facilities, count), ALLOCATE(first_member, count);
    ALLOCATE(labels, count), ALLOCATE(queue, count), ALLOCATE(moves, pairs);
    ALLOCATE(first_route, client_count + 2), ALLOCATE(first_share, client_count);
    ALLOCATE(routes, pairs), ALLOCATE(pair_facility, pairs), ALLOCATE(pair_level, pairs);
    ALLOCATE(next_member, pairs), ALLOCATE(previous_member, pairs), ALLOCATE(next_share, pairs);
    ALLOCATE(old_flow, pairs), ALLOCATE(changed_pairs, pairs), ALLOCATE(pair_changed, pairs);
}

static void link(int pair) {
    int facility = pair_facility[pair], client = pair_client[pair], next = first_member[facility];
    next_member[pair] = next, previous_member[pair] = NONE, first_member[facility] = pair;
    if (next != NONE) previous_member[next] = pair;
    next_share[pair] = first_share[client], first_share[client] = pair;
    facilities[facility].members++;
}

static void unlink(int pair) {
    int facility = pair_facility[pair], next = next_member[pair], previous = previous_member[pair];
    *(previous == NONE ? &first_member[facility] : &next_member[previous]) = next;
    if (next != NONE) previous_member[next] = previous;
    int *share = &first_share[pair_client[pair]];
    while (*share != pair) share = &next_share[*share];
    *share = next_share[pair];
    facilities[facility].members--;
}

static void store_flow(int pair, double rps) {
    if (rps > 0 && flow[pair] == 0) link(pair);
    if (rps == 0 && flow[pair] > 0) unlink(pair);
    flow[pair] = rps;
}

static void add_flow(int pair, double rps) {
    if (!pair_changed[pair])
        pair_changed[pair] = true, old_flow[pair] = flow[pair], changed_pairs[changed_count++] = pair;
    // Rounding dust would keep a far client in reach.
    double sum = flow[pair] + rps;
    store_flow(pair, sum > 1e-12 * flow[pair] ? sum : 0);
    Facility *facility = &facilities[pair_facility[pair]];
    facility->load_rps = facility->members ? facility->load_rps + rps : 0;
    facility->changed = true;
    traffic_cost += rps * pair_cost[pair];
    work += 8;
}

static void move_flow(int from, int to, double rps) { add_flow(from, -rps), add_flow(to, rps); }

void remember(void) {
    while (changed_count) pair_changed[changed_pairs[--changed_count]] = false;
    __builtin_memcpy(old_facilities, facilities, (facility_count + 1) * sizeof *facilities);
    old_traffic_cost = traffic_cost;
    work += facility_count;
}

void undo(void) {
    while (changed_count) {
        int pair = changed_pairs[--changed_count];
        store_flow(pair, old_flow[pair]), pair_changed[pair] = false;
    }
    __builtin_memcpy(facilities, old_facilities, (facility_count + 1) * sizeof *facilities);
    traffic_cost = old_traffic_cost;
    work += facility_count;
}

static double cost_through(int pair) { return facilities[pair_facility[pair]].price + pair_cost[pair]; }

static int cheapest_pair(int client) {
    int best = NONE;
    double least = INFINITE;
    for (Route *route = routes + first_route[client]; route < routes + first_route[client + 1]; route++) {
        Facility *facility = &facilities[route->facility];
        if (route->pair < facility->end && facility->price + route->cost < least)
            least = facility->price + route->cost, best = route->pair;
    }
    work += first_route[client + 1] - first_route[client];
    return best;
}

void set_choice(int index, int level, int fixed) {
    Facility *facility = &facilities[index];
    int old_end = facility->end, end = level == CLOSED ? first_pair[index] : level_end[first_level[index] + level];
    facility->level = level, facility->end = end, facility->fixed = fixed, facility->changed = true;
    for (int pair = end; pair < old_end; pair++)
        if (flow[pair] > 0) move_flow(pair, cheapest_pair(pair_client[pair]), flow[pair]);
    set_supply(index, price_tolerance);
    for (int pair = old_end; pair < end; pair++) {
        int *share = &first_share[pair_client[pair]];
        if (*share == NONE || cost_through(pair) >= cost_through(*share) - price_tolerance) continue;
        double rps = 0;
        while (*share != NONE) rps += flow[*share], add_flow(*share, -flow[*share]);
        add_flow(pair, rps);
    }
    work += end > old_end ? 2 * (end - old_end) : old_end - end;
}

// Positive if the load is above the supply.
static double excess_rps(const Facility *facility) {
    double excess = facility->load_rps - facility->supplied_rps;
    return __builtin_fabs(excess) > 1e-11 * (facility->load_rps + facility->supplied_rps) ? excess : 0;
}

// Where a path may end: at what reduced cost, for how many req/s, and what the supply is after all of them.
typedef struct {
    double distance, rps, supplied_rps;
    int facility;
} End;
static End end;

// `sign` is 1 for a path that carries load away from its start, and -1 for one that brings load to it.
static void consider_end(int index, int sign) {
    Facility *facility = &facilities[index];
    double supplied = facility->supplied_rps, distance = labels[index].distance;
    double opposite = -sign * excess_rps(facility);
    if (opposite > 0) {
        if (distance <= end.distance) end = (End){distance, opposite, supplied, index};
        return;
    }
    const Piece *piece = sign > 0 ? &facility->up : &facility->down;
    double next = piece->end_rps;
    distance += max(0, sign * (piece->cost_per_rps - facility->price));
    if (sign * (next - supplied) > 0 && distance < end.distance)
        end = (End){distance, sign * (next - supplied), next, index};
}

static inline void relax(int previous, int index, double reduced_cost, int from, int to, int sign) {
    Label *label = &labels[index];
    double distance = labels[previous].distance + (reduced_cost > price_tolerance ? reduced_cost : 0);
    if (label->search != search) {
        if (distance > end.distance) return;
        queue[queued++] = index;
    } else if (label->settled || distance >= label->distance) {
        // Of equally short steps, the widest leaves the fewest paths to find.
        if (distance == label->distance && label->previous == previous && flow[from] > flow[label->from])
            label->from = from, label->to = to;
        return;
    }
    *label = (Label){distance, search, previous, from, to, false};
    consider_end(index, sign);
}

static void relax_outwards(int index) {
    for (int pair = first_member[index]; pair != NONE; pair = next_member[pair]) {
        double now = facilities[index].price + pair_cost[pair];
        Route *route = routes + first_route[pair_client[pair]], *last = routes + first_route[pair_client[pair] + 1];
        work += last - route;
        for (; route < last; route++) {
            Facility *other = &facilities[route->facility];
            if (route->pair < other->end)
                relax(index, route->facility, other->price + route->cost - now, pair, route->pair, 1);
        }
    }
}

static void relax_inwards(int index) {
    for (int pair = first_pair[index]; pair < facilities[index].end; pair++) {
        double here = facilities[index].price + pair_cost[pair];
        for (int share = first_share[pair_client[pair]]; share != NONE; share = next_share[share])
            relax(index, pair_facility[share], here - cost_through(share), share, pair, -1);
    }
    work += 2 * (facilities[index].end - first_pair[index]);
}

// Finds the nearest end, and moves prices so that the path to it has no reduced cost. Returns that distance.
static double find_path(int start, int sign) {
    search++, queued = 0, end = (End){INFINITE, 0, 0, NONE};
    labels[start] = (Label){0, search, NONE, NONE, NONE, false}, queue[queued++] = start;
    consider_end(start, sign);
    int settled = 0;
    for (double reached = 0; settled < queued && reached < end.distance; settled++) {
        int nearest = settled;
        for (int n = settled + 1; n < queued && labels[queue[nearest]].distance > reached; n++, work++)
            if (labels[queue[n]].distance < labels[queue[nearest]].distance) nearest = n;
        int index = queue[nearest];
        reached = labels[index].distance;
        if (reached >= end.distance) break;
        queue[nearest] = queue[settled], queue[settled] = index, labels[index].settled = true;
        sign > 0 ? relax_outwards(index) : relax_inwards(index);
    }
    if (end.facility == NONE) return 0;
    for (int n = 0; n < settled; n++) facilities[queue[n]].price += sign * (end.distance - labels[queue[n]].distance);
    work += 20;
    return end.distance;
}

// Adds the step's client to `moves`, and others that can take the same step as cheaply, until they carry `rps`.
// One search then does the work of many. Returns what they carry.
static double widen(const Label *step, double rps) {
    int source = pair_facility[step->from], target = pair_facility[step->to];
    double found_rps = flow[step->from];
    moves[move_count++] = (Move){step->from, step->to};
    for (int pair = first_member[source]; pair != NONE && found_rps < rps; pair = next_member[pair]) {
        Route *route = routes + first_route[pair_client[pair]], *last = routes + first_route[pair_client[pair] + 1];
        while (route < last && route->facility != target) route++, work++;
        if (pair == step->from || route == last || route->pair >= facilities[target].end) continue;
        if (cost_through(route->pair) > cost_through(pair) + price_tolerance) continue;
        moves[move_count++] = (Move){pair, route->pair}, found_rps += flow[pair];
    }
    return found_rps;
}

// Two steps can each be within the tolerance where the direct one is not. A client that takes both is only passing
// through, so they become one step: its flow in the middle, however small, must not limit the path.
static const Label *direct(Label *step, int start, int sign) {
    while (step->previous != start && pair_client[labels[step->previous].from] == pair_client[step->from]) {
        const Label *before = &labels[step->previous];
        if (sign > 0) step->from = before->from;
        else step->to = before->to;
        step->previous = before->previous;
    }
    return step;
}

static void augment(int start, double rps, int sign) {
    rps = min(rps, end.rps), move_count = 0;
    for (int at = end.facility; at != start; at = labels[at].previous)
        rps = min(rps, widen(direct(&labels[at], start, sign), rps));
    double left_rps = 0;
    for (int n = 0; n < move_count; n++) {
        if (n == 0 || pair_facility[moves[n].from] != pair_facility[moves[n - 1].from]) left_rps = rps;
        double moved_rps = min(left_rps, flow[moves[n].from]);
        if (moved_rps > 1e-13 * rps) move_flow(moves[n].from, moves[n].to, moved_rps), left_rps -= moved_rps;
    }
    Facility *last = &facilities[end.facility];
    if (end.supplied_rps != last->supplied_rps)
        set_supplied(end.facility, rps == end.rps ? end.supplied_rps : last->supplied_rps + sign * rps);
}

// The LP's value once the flow is balanced, and until then a lower bound on it.
double dual_value(void) {
    double value = traffic_cost;
    for (int index = 0; index <= OVERFLOW; index++) {
        Facility *at = &facilities[index];
        value += at->supply_cost;
        value += at->price * (at->load_rps - at->supplied_rps);
        if (at->fixed > 0) value += fractional_cost(index, at->fixed);
    }
    work += facility_count;
    return value;
}

// False if it stopped because the LP's value had passed `give_up_above`. The caller must then undo.
bool balance(double give_up_above) {
    for (int index = 0; index <= OVERFLOW; index++) {
        Facility *facility = &facilities[index];
        // Far more paths than exact arithmetic would need; rounding must not make this loop endless.
        int paths_left = 8 * (client_count + facility_count) + 64;
        for (double excess; (excess = excess_rps(facility)) != 0;) {
            int sign = excess > 0 ? 1 : -1;
            double distance = find_path(index, sign);
            if (end.facility == NONE || !paths_left--) {
                set_supplied(index, facility->load_rps);
                break;
            }
            if (distance > 0 && dual_value() > give_up_above) return false;
            augment(index, sign * excess, sign);
        }
    }
    work += facility_count;
    return true;
}

// Builds each client's routes, nearest first, with everything closed. Needed again whenever a pair's cost changes.
EXPORT void reset(double penalty_per_rps) {
    int pairs = pair_count + client_count;
    penalty = penalty_per_rps, price_tolerance = 1e-14 * penalty, traffic_cost = 0;
    for (int index = 0; index < facility_count; index++) {
        facilities[index] = (Facility){.level = CLOSED, .end = first_pair[index], .fixed = FLEXIBLE};
        for (int pair = first_pair[index], level = 0; pair < first_pair[index + 1]; pair++) {
            level += pair == level_end[first_level[index] + level];
            pair_facility[pair] = index, pair_level[pair] = level;
        }
    }
    facilities[OVERFLOW] = (Facility){.end = pairs, .most_rps = INFINITE, .cost_per_rps = penalty, .price = penalty};
    for (int index = 0; index <= OVERFLOW; index++) first_member[index] = NONE;
    for (int client = 0; client < client_count; client++) {
        pair_client[pair_count + client] = client, pair_facility[pair_count + client] = OVERFLOW;
        first_share[client] = NONE, first_route[client + 2] = 0;
    }
    // A counting sort by client. Filling moves each start down by one place, to where it belongs.
    first_route[1] = 0;
    for (int pair = 0; pair < pairs; pair++) flow[pair] = 0, first_route[pair_client[pair] + 2]++;
    for (int client = 0; client < client_count; client++) first_route[client + 2] += first_route[client + 1];
    for (int n = 0; n < pairs; n++) {
        int pair = n < pair_count ? pairs_by_rtt[n] : n;
        routes[first_route[pair_client[pair] + 1]++] = (Route){pair, pair_facility[pair], pair_cost[pair]};
    }
    work += 4 * pairs;
}

// Makes all pairs free, and keeps the flows: without costs, any flows are optimal at prices of zero.
EXPORT void ignore_pair_costs(void) {
    for (int n = 0; n < pair_count + client_count; n++) pair_cost[n] = routes[n].cost = 0;
    for (int index = 0; index < facility_count; index++) facilities[index].price = 0;
    // `solve` routes these clients again.
    while (first_member[OVERFLOW] != NONE) add_flow(first_member[OVERFLOW], -flow[first_member[OVERFLOW]]);
}

// Solves for the fleet, and for whatever else Python has changed. Returns the work done.
EXPORT double solve(void) {
    int64_t began = work;
    for (int index = 0; index < facility_count; index++)
        set_choice(index, limit[index] >= 0 ? fleet_level[index] : CLOSED, fleet_servers[index]);
    for (int client = 0; client < client_count; client++) {
        double routed = 0;
        for (int share = first_share[client]; share != NONE; share = next_share[share]) routed += flow[share];
        if (__builtin_fabs(routed - demand[client]) <= 1e-11 * demand[client]) continue;
        while (first_share[client] != NONE) add_flow(first_share[client], -flow[first_share[client]]);
        if (demand[client] > 0) add_flow(cheapest_pair(client), demand[client]);
    }
    // Sums are made afresh, so that rounding does not build up.
    traffic_cost = 0;
    for (int index = 0; index <= OVERFLOW; index++) {
        facilities[index].load_rps = 0;
        for (int pair = first_member[index]; pair != NONE; pair = next_member[pair])
            facilities[index].load_rps += flow[pair], traffic_cost += flow[pair] * pair_cost[pair];
    }
    set_supplied(OVERFLOW, facilities[OVERFLOW].load_rps);
    balance(INFINITE);
    return work - began + 4 * client_count;
}
