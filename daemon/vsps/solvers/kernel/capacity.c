// Capacity, interpolated in the table that table.py samples. A facility's knots are server counts, rising from 0.

#include "kernel.h"

static const double *row(int facility, int level) {
    return capacities + (first_level[facility] + level) * knot_count;
}

// Flat beyond the last knot, where more servers are of no use.
double capacity_rps(int facility, int level, double servers) {
    if (level == CLOSED || servers <= 0) return 0;
    const double *count = knots + facility * knot_count, *rps = row(facility, level);
    for (int k = 1; k < knot_count; k++)
        if (servers < count[k])
            return max(0, rps[k - 1] + (rps[k] - rps[k - 1]) * (servers - count[k - 1]) / (count[k] - count[k - 1]));
    return rps[knot_count - 1];
}

double servers_for(int facility, int level, double load_rps) {
    if (level == CLOSED || load_rps <= 0) return 0;
    const double *count = knots + facility * knot_count, *rps = row(facility, level);
    for (int k = 1; k < knot_count; k++)
        if (load_rps <= rps[k])
            return count[k - 1] + (count[k] - count[k - 1]) * (load_rps - rps[k - 1]) / (rps[k] - rps[k - 1]);
    return count[knot_count - 1];
}

// What a server adds to a large fleet.
double rps_per_server(int facility, int level) {
    double most = knots[(facility + 1) * knot_count - 1], half = __builtin_floor(most / 2);
    return (capacity_rps(facility, level, most) - capacity_rps(facility, level, half)) / (most - half);
}
