// What a facility's count costs, beyond what is paid for. See lp/curve.py.

#include "kernel.h"

double fractional_cost(int facility, double servers) {
    double cost = 0, from = paid_for[facility];
    for (int kink = first_kink[facility]; kink < first_kink[facility + 1] && from < servers; kink++, work++)
        if (kink_servers[kink] > from)
            cost += kink_cost[kink] * (min(servers, kink_servers[kink]) - from), from = kink_servers[kink];
    return cost + server_cost[facility] * max(0, servers - from);
}

static int stair_count(int facility) { return first_stair[facility + 1] - first_stair[facility]; }

double whole_cost(int facility, int servers) {
    return servers < stair_count(facility) ? stair_cost[first_stair[facility] + servers]
                                           : fractional_cost(facility, servers);
}

int rung_from(int facility, int servers, int direction) {
    const double *cost = stair_cost + first_stair[facility];
    while (servers >= 0 && servers + 1 < stair_count(facility) && cost[servers + 1] <= cost[servers] * (1 + 1e-11))
        servers += direction, work++;
    return servers;
}
