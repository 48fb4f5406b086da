"""Plays many seeds and prints what was judged. Exits with 1 if any seed fails."""

import argparse
import math
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from simulation.audit import COLLAPSE, RUNAWAY
from simulation.farewell import LET_DOWN
from simulation.judge import UNSAFE
from simulation.run import RESTLESS, STEPS_A_SEED, Outcome, play
from simulation.work import ERROR


def _outcomes(seeds: Sequence[int], play_one: Callable[[int], Outcome], jobs: int) -> Iterator[Outcome]:
    if min(jobs, len(seeds)) <= 1:
        yield from map(play_one, seeds)
        return
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        yield from pool.map(play_one, seeds)


def _summary(n: Counter[str], seeds: int, seconds: float) -> str:
    return f"""\
steps          {n["steps"]:,} in {seeds} seeds; {n["seconds"] / 3600:.1f} virtual hours in {seconds:.0f} s
faults         {n["faults"] / max(1, n["steps"]):.1%} of steps; {n["large faults"]:,} of them large
cycles         {n["cycles"]:,}, with {n["takeovers"]:,} takeovers
scale writes   {n["scale writes"]:,} judged; {n["shrinks"]:,} shrinks, {n["shrinks under load"]:,} under load, \
{n["shrinks of a survivor"]:,} of a survivor
pools          {n["pool writes"]:,} scale writes; {n["shrinks among pools"]:,} shrinks under load judged by the total
route writes   {n["route writes"]:,} judged; {n["route changes"]:,} changes, {n["planned steps"]:,} planned steps, \
{n["overloads with no way out"]:,} overloads excused because nothing fitted
misbehaviour   {n["leaps"]:,} cycles with an unconfirmed leap, {n["learned"]:,} on a learned model; \
{n["routes in panic"]:,} routes in panic, {n["growths under a ceiling"]:,} growths under a cost ceiling
ordeals        {n["audited requests"]:,} requests audited; {n["avoidably bad"]:,} of them avoidably bad
operators      {n["orders without the broker"]:,} overrides given without the broker; {n["sales"]:,} sales and \
{n["handbacks"]:,} ended handbacks judged
refusals       {n["refusals"]:,}
unsafe writes  {n[UNSAFE]}
collapses      {n[COLLAPSE]}
runaway fleets {n[RUNAWAY]}
errors         {n[ERROR]}
not at rest    {n[RESTLESS]}
let down       {n[LET_DOWN]}"""


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m simulation", description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000, help=f"in all; each seed plays {STEPS_A_SEED}")
    parser.add_argument("--first-seed", type=int, default=0, help="where to start")
    parser.add_argument("--seed", type=int, help="play only this seed, and print its last events")
    parser.add_argument("--events", type=int, default=60, help="how many of them")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--no-guard", action="store_true", help="let every write pass; some seed should then fail")
    parser.add_argument(
        "--no-safeguards", action="store_true", help="ignore errors and doubt no signal; some seed should collapse"
    )
    parser.add_argument("--only-ordeals", action="store_true", help="end each seed before its steps, which is quicker")
    parser.add_argument("--pools", action="store_true", help="give the datacenters pools, most of them spot")
    args = parser.parse_args()
    last_seed = args.first_seed + max(1, math.ceil(args.steps / STEPS_A_SEED))
    seeds = range(args.first_seed, last_seed) if args.seed is None else [args.seed]
    began, counts, failed = time.monotonic(), Counter[str](), False
    steps = 0 if args.only_ordeals else STEPS_A_SEED
    play_one = partial(play, guard=not args.no_guard, steps=steps, safeguards=not args.no_safeguards, pools=args.pools)
    switches = " --pools" * args.pools + " --no-guard" * args.no_guard + " --no-safeguards" * args.no_safeguards
    for outcome in _outcomes(seeds, play_one, args.jobs):
        counts.update(outcome.counts)
        if args.seed is not None:
            print(outcome.scenario, *outcome.events[-args.events :], f"digest {outcome.digest:08x}", sep="\n")
        if outcome.failure:
            failed = True
            print(f"--seed {outcome.seed}{switches}: {outcome.failure}", flush=True)
    print(_summary(counts, len(seeds), time.monotonic() - began))
    return int(failed)


if __name__ == "__main__":
    # The order of a set of names can tip a sum or a tie, and Python fixes that order only when it starts.
    if os.environ.get("PYTHONHASHSEED") != "0":
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})
    sys.exit(main())
