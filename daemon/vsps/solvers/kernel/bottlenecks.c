// What the last solve says about each facility, for the cuts of Benders decomposition.

#include "kernel.h"

// A bottleneck is a set of full facilities from which no load can move out. It is named after one of them.
EXPORT int *bottleneck;
// By bottleneck: the unserved demand that more capacity anywhere in it would serve.
EXPORT double *shortage_rps;
// What a server adds on the way from `limit` to `reference`, which Python writes.
EXPORT double *marginal_rps, *reference;
EXPORT double *needed_servers;
static int *stack, stacked;

void allocate_bottlenecks(void) {
    ALLOCATE(bottleneck, facility_count), ALLOCATE(shortage_rps, facility_count), ALLOCATE(stack, facility_count);
    ALLOCATE(marginal_rps, facility_count);
    ALLOCATE(reference, facility_count), ALLOCATE(needed_servers, facility_count);
}

// Puts all the facilities that reach this client into one bottleneck, and returns its name.
static int join(int client, int name) {
    for (Route *route = routes + first_route[client]; route < routes + first_route[client + 1] - 1; route++) {
        int index = route->facility, other = bottleneck[index];
        if (route->pair >= facilities[index].end) continue;
        if (name == NONE) name = other == NONE ? index : other;
        if (other == NONE) bottleneck[index] = name, stack[stacked++] = index;
        if (other == NONE || other == name) continue;
        for (int n = 0; n < facility_count; n++)
            if (bottleneck[n] == other) bottleneck[n] = name;
        shortage_rps[name] += shortage_rps[other], shortage_rps[other] = 0;
    }
    return name;
}

EXPORT void find_bottlenecks(void) {
    for (int index = 0; index < facility_count; index++) {
        Facility *facility = &facilities[index];
        bottleneck[index] = NONE, shortage_rps[index] = 0;
        double low = min(limit[index], reference[index]), high = max(limit[index], reference[index]);
        if (high - low < 1e-3) low = max(0, high - 0.5), high = low + 0.5;
        double added_rps = capacity_rps(index, facility->level, high) - capacity_rps(index, facility->level, low);
        marginal_rps[index] = added_rps / (high - low);
        needed_servers[index] = servers_for(index, facility->level, facility->load_rps);
    }
    for (int unserved = first_member[OVERFLOW]; unserved != NONE; unserved = next_member[unserved]) {
        int name = join(pair_client[unserved], NONE);
        while (stacked)
            for (int pair = first_member[stack[--stacked]]; pair != NONE; pair = next_member[pair])
                join(pair_client[pair], name);
        if (name != NONE) shortage_rps[name] += flow[unserved];
    }
}
