"""The first part of a seed: one long ailment among small faults, under the audit.

The large faults come later. They pause the daemon, cut it off and overrule it, so that no bound could be fair.
"""

import asyncio
import random

from simulation.ailments import Ailments
from simulation.audit import SETTLING_REACTIONS, Audit
from simulation.faults import Faults
from simulation.world import World

# In reaction times. The ailment is long enough for a slow slide to show.
_DURING, _AFTER = 4, 2
_LOOK_SECONDS = 2.0


async def undergo(world: World, faults: Faults) -> None:
    stage = world.stage
    # With dice of its own, a seed has the same ailment whatever the daemon does.
    ailments = Ailments(world, random.Random(stage.dice.random()))
    audit = Audit(world.first, stage.now)

    async def watch(reactions: float) -> None:
        until = stage.now + reactions * audit.reaction_seconds
        while stage.now < until and not stage.failure:
            faults.nag()
            await asyncio.sleep(_LOOK_SECONDS)
            if broken := audit.look(stage.now, world.truth()):
                stage.fail(*broken)

    await watch(SETTLING_REACTIONS)
    # It lasts until just after the last look at it.
    stage.note(ailments.begin(ailments.pick(), _DURING * audit.reaction_seconds + 1.5 * _LOOK_SECONDS))
    audit.ailment_begins(stage.now)
    await watch(_DURING)
    stage.note("the ailment is over")
    audit.ailment_ends(stage.now)
    await watch(_AFTER)
    stage.counts["audited requests"] = round(audit.requests)
    stage.counts["avoidably bad"] = round(audit.avoidable)
