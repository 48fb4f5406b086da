// The problem's arrays. Python finds each by its exported name.

#include "kernel.h"

#define PAGE_BYTES 65536

extern char __heap_base;
static uintptr_t used_bytes = (uintptr_t)&__heap_base;

int facility_count, client_count, pair_count, knot_count;
EXPORT int *first_pair, *first_level, *level_end, *pair_client, *pairs_by_rtt, *fleet_level, *fleet_servers;
EXPORT double *demand, *pair_cost, *knots, *capacities, *server_cost, *paid_for, *limit, *flow;
EXPORT int *first_kink, *first_stair;
EXPORT double *kink_servers, *kink_cost, *stair_cost, *typical_size, *typical_cost, *smallest_count;

// Zeroed, and never freed: an instance serves one problem.
void *allocate(int count, int size) {
    uint64_t start = (used_bytes + 15) & ~(uintptr_t)15, end = start + (uint64_t)count * size;
    int64_t missing = (int64_t)(end / PAGE_BYTES + 1) - (int64_t)__builtin_wasm_memory_size(0);
    if (missing > 0 && __builtin_wasm_memory_grow(0, missing) == (uintptr_t)-1) __builtin_trap();
    used_bytes = end;
    return (void *)(uintptr_t)start;
}

EXPORT void allocate_problem(int facility_total, int clients, int pairs, int levels, int knots_each) {
    facility_count = facility_total, client_count = clients, pair_count = pairs, knot_count = knots_each;
    ALLOCATE(first_pair, facility_count + 1);
    ALLOCATE(first_level, facility_count + 1);
    ALLOCATE(level_end, levels);
    ALLOCATE(fleet_level, facility_count);
    ALLOCATE(fleet_servers, facility_count);
    ALLOCATE(demand, clients);
    ALLOCATE(knots, facility_count * knot_count);
    ALLOCATE(capacities, levels * knot_count);
    ALLOCATE(server_cost, facility_count);
    ALLOCATE(paid_for, facility_count);
    ALLOCATE(limit, facility_count);
    ALLOCATE(pairs_by_rtt, pairs);
    // The overflow's pairs follow the real ones, one for each client.
    ALLOCATE(pair_client, pairs + clients);
    ALLOCATE(pair_cost, pairs + clients);
    ALLOCATE(flow, pairs + clients);
    allocate_flow();
    allocate_bottlenecks();
}

EXPORT void allocate_costs(int kinks, int stairs) {
    // The overflow has an empty range of kinks.
    ALLOCATE(first_kink, facility_count + 2), ALLOCATE(kink_servers, kinks), ALLOCATE(kink_cost, kinks);
    ALLOCATE(first_stair, facility_count + 1), ALLOCATE(stair_cost, stairs);
    ALLOCATE(typical_size, facility_count), ALLOCATE(typical_cost, facility_count);
    ALLOCATE(smallest_count, facility_count);
}
