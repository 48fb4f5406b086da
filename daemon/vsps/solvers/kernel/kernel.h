// What the kernel's parts share. `make kernel` compiles them to kernel.wasm, which runtime.py loads.
//
// The words are those of lp/network.py: a facility is a datacenter, a pair is one of its clients, and a level is one
// of its possible reaches. One extra facility, the overflow, reaches everyone and stands for unserved demand.

#pragma once

#include <stdbool.h>
#include <stdint.h>

#define EXPORT __attribute__((visibility("default")))
#define INFINITE __builtin_inf()
#define CLOSED (-1)
#define FLEXIBLE (-1)
#define NONE (-1)
#define OVERFLOW facility_count

// The problem, written by Python. `paid_for` and `limit` count servers, and may be fractions.
// A facility that is lost has a negative limit.
extern int facility_count, client_count, pair_count, knot_count;
extern int *first_pair, *first_level, *level_end, *pair_client, *pairs_by_rtt;
extern double *demand, *pair_cost, *knots, *capacities, *server_cost, *paid_for, *limit;
// With a tariff, "servers" are its units. One costs `kink_cost` up to each kink, and `server_cost` beyond the last.
// `stair_cost` is by whole count, from 0. A real server is typically `typical_size` units, at `typical_cost`, and the
// cheapest purchase is `smallest_count`.
extern int *first_kink, *first_stair;
extern double *kink_servers, *kink_cost, *stair_cost, *typical_size, *typical_cost, *smallest_count;
// A fleet, which Python writes to start from and reads as the result.
extern int *fleet_level, *fleet_servers;

// A straight part of a supply curve: where it ends, and what a req/s costs on it.
typedef struct {
    double end_rps, cost_per_rps;
} Piece;

// All that a rejected move restores by copying.
typedef struct {
    int level, end;  // It reaches its pairs before `end`.
    int fixed;       // A count that is paid for and cannot grow, or FLEXIBLE.
    int members;     // Pairs with flow.
    // The supply curve: `free_rps` cost nothing, and the rest up to `most_rps` cost `cost_per_rps` each, or less
    // before a kink.
    double free_rps, most_rps, cost_per_rps;
    double load_rps, supplied_rps;  // Equal once the flow is balanced.
    double supply_cost;             // Of `supplied_rps`.
    Piece up, down;                 // The curve from `supplied_rps`, in each direction.
    double price;                   // The dual price of one req/s here.
    bool changed;                   // Its flows have changed since the two values below were computed.
    int used_level;                 // The level of its farthest member.
    double servers;                 // What its load needs at that level, as a fraction.
} Facility;

// A pair, as its client sees it.
typedef struct {
    int pair, facility;
    double cost;
} Route;

extern Facility *facilities;
extern Route *routes;
extern int *first_route, *pair_facility, *pair_level, *first_member, *next_member;
extern double *flow, traffic_cost, penalty;
// Elementary steps taken so far: the kernel's only clock.
extern int64_t work;

static inline double min(double a, double b) { return a < b ? a : b; }
static inline double max(double a, double b) { return a > b ? a : b; }
static inline int level_count(int facility) { return first_level[facility + 1] - first_level[facility]; }

// memory.c
void *allocate(int count, int size);
#define ALLOCATE(array, count) array = allocate(count, sizeof *array)

void allocate_flow(void);
void allocate_bottlenecks(void);

// capacity.c
double capacity_rps(int facility, int level, double servers);
double servers_for(int facility, int level, double load_rps);
double rps_per_server(int facility, int level);

// cost.c
double fractional_cost(int facility, double servers);
double whole_cost(int facility, int servers);
// The nearest count, this or a larger (1) or smaller (-1) one, beyond which the next costs more.
int rung_from(int facility, int servers, int direction);

// supply.c
void set_supply(int facility, double price_tolerance);
void set_supplied(int facility, double rps);

// flow.c
void set_choice(int facility, int level, int fixed);
bool balance(double give_up_above);
double dual_value(void);
EXPORT void remember(void);
EXPORT void undo(void);
