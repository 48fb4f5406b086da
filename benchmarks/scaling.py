"""How solve time and memory grow with ten times the clients, or ten times the demand.

Usage: python benchmarks/scaling.py
"""

import asyncio

from planet import planet
from vsps.service.runtime.worker import Worker
from vsps.sim.experiment.bench import measure

CASES = {"100 x 2,000": (2000, 1.0), "ten times the clients": (20_000, 1.0), "ten times the demand": (2000, 10.0)}


async def main() -> None:
    print("| Case | Model | Solver | Seconds | Peak MB | Cost | Own gap |\n|---|---|---|--:|--:|--:|--:|")
    for case, (clients, factor) in CASES.items():
        for model in ("erlang_c", "profile"):
            problem = planet(clients, model, factor).problem()
            for solver, seconds in (("joint", 60), ("wsc-opt", 120), ("auto", 30)):
                worker = Worker()
                plan, megabytes = await worker.call(600, measure, problem, solver, seconds)
                await worker.stop()
                gap = "" if plan.gap is None else f"{plan.gap:.2%}"
                figures = f"{plan.solve_seconds:.2f} | {megabytes:.0f} | {plan.cost_per_hour:.1f} | {gap}"
                print(f"| {case} | {model} | {solver} | {figures} |", flush=True)


if __name__ == "__main__":
    asyncio.run(main())
