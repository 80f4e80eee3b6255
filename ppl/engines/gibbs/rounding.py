"""Warn of draws that floating point cannot tell from a bound, where that misleads an update."""

from collections.abc import Sequence

from ppl.compiler.program import Program
from ppl.dist.arrays import BELOW_ONE, TINY
from ppl.engines.gibbs.blocks import Hamiltonian, Walk
from ppl.engines.gibbs.collapsed import Collapsed
from ppl.engines.gibbs.slicing import PooledSlice
from ppl.engines.gibbs.update import Update, Values, listed

RARE = 0.002  # the share of sweeps or draws in which a numerical limit may be met


def check_rounding(program: Program, values: Values, updates: Sequence[Update]) -> list[str]:
    """Such values misinform the unknowns that their prior depends on, unless integrated out.

    A block that starts each move from one is misled too. A pooled slice reads the density at the
    rounded value, and so stops short of the bound.
    """
    in_blocks = {name for u in updates if isinstance(u, Hamiltonian | Walk) for name in u.names}
    pooled = {name for u in updates if isinstance(u, PooledSlice) for name in u.names}
    spared = {u.array.site: u.names for u in updates if isinstance(u, Collapsed)}
    for site in program.unknowns:
        biased = program.unknowns_behind(site.parameters) - set(spared.get(site, ()))
        biased |= {site.name} & (in_blocks | pooled)
        if not (biased and site.size) or site.discrete:
            continue
        draws = values[site.name]
        if site.name in pooled:
            rounded = ((draws >= 0) & (draws < 1e-300)) | ((draws > 1 - 1e-15) & (draws <= 1))
            remedy = "declare the unknowns as one array with shape="
        else:
            rounded = (draws == TINY) | (draws == BELOW_ONE)
            remedy = "integrate it out (BetaBinomial, NegativeBinomial)"
        if (share := rounded.mean()) > RARE:
            return [
                f"{share:.1%} of the draws of {site.name!r} are nearer a bound than floating "
                f"point can hold, which biases {listed(map(repr, sorted(biased)))}. Keep the "
                f"prior's shape parameters away from 0, {remedy}, or use engine='nuts'."
            ]
    return []
