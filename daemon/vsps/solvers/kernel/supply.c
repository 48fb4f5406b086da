// A facility's supply curve: what each further req/s costs at its level. It rises in straight pieces.

#include "kernel.h"

static double cost_per_rps(double cost_each, double each_rps) {
    return each_rps > 0 ? min(cost_each / each_rps, penalty / 2) : penalty / 2;
}

// Walks along the pieces: the free one, one up to each kink that is within the limits, and the last.
typedef struct {
    Piece piece;
    int facility, kink;
    double each_rps;
    bool last;
} Walk;

static inline Walk first_piece(int index) {
    return (Walk){{facilities[index].free_rps, 0}, index, first_kink[index], NONE, false};
}

static inline void next_piece(Walk *walk) {
    int index = walk->facility;
    const Facility *facility = &facilities[index];
    while (walk->kink < first_kink[index + 1] && walk->piece.end_rps < facility->most_rps) {
        int kink = walk->kink++;
        if (kink_servers[kink] <= paid_for[index]) continue;
        if (walk->each_rps == NONE) walk->each_rps = rps_per_server(index, facility->level);
        double end_rps = min(capacity_rps(index, facility->level, kink_servers[kink]), facility->most_rps);
        work += 4;
        if (end_rps <= walk->piece.end_rps) continue;
        walk->piece = (Piece){end_rps, cost_per_rps(kink_cost[kink], walk->each_rps)};
        return;
    }
    walk->piece = (Piece){facility->most_rps, facility->cost_per_rps}, walk->last = true;
}

void set_supplied(int index, double rps) {
    Facility *facility = &facilities[index];
    Walk walk = first_piece(index);
    double start_rps = 0, cost = 0;
    for (; rps > walk.piece.end_rps && !walk.last; next_piece(&walk))
        cost += walk.piece.cost_per_rps * (walk.piece.end_rps - start_rps), start_rps = walk.piece.end_rps;
    facility->supplied_rps = rps, facility->supply_cost = cost + walk.piece.cost_per_rps * (rps - start_rps);
    facility->down = (Piece){start_rps, walk.piece.cost_per_rps};
    if (rps == walk.piece.end_rps && !walk.last) next_piece(&walk);
    facility->up = walk.piece;
}

// Builds the curve for the facility's level and count, and supplies what it offers at the facility's price.
void set_supply(int index, double price_tolerance) {
    Facility *facility = &facilities[index];
    int level = facility->level;
    bool flexible = facility->fixed == FLEXIBLE;
    facility->most_rps = capacity_rps(index, level, flexible ? limit[index] : facility->fixed);
    facility->free_rps = flexible ? capacity_rps(index, level, paid_for[index]) : facility->most_rps;
    facility->cost_per_rps = cost_per_rps(server_cost[index], rps_per_server(index, level));
    Walk walk = first_piece(index);
    // An empty facility would otherwise draw in everyone at a price that it cannot keep.
    if (!facility->members && facility->free_rps == 0)
        next_piece(&walk), facility->price = max(facility->price, walk.piece.cost_per_rps);
    double least = 0, most = facility->free_rps;
    for (; facility->price >= walk.piece.cost_per_rps - price_tolerance; next_piece(&walk)) {
        most = walk.piece.end_rps;
        if (facility->price > walk.piece.cost_per_rps + price_tolerance) least = most;
        if (walk.last) break;
    }
    set_supplied(index, max(least, min(facility->load_rps, most)));
    work += 40;
}
