"""Find the ridges along which a few coordinates drag all the others with them.

A hyperparameter is often tied, a little, to each of thousands of effects. A warm-up has too few
draws to show that direction, but the Hessian P gives it: when coordinate k moves by 1, the mean of
the others moves by the u that solves P·u = -P·e_k among them. Conjugate gradients solve that from
a few differences of the gradient.
"""

from collections.abc import Callable

import numpy as np

from ppl.inference.chains.settings import TUNING

_STEP = 1e-4  # of a finite difference, in the metric's scales
_TOLERANCE = 0.03  # the relative residual at which a solution is close enough

# For rows of positions: the log density (-inf where there is no gradient), and the gradient.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _most_tied(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The coordinates whose marginal variance is the largest multiple of their conditional one.

    For a normal distribution that multiple is 1 over the squared correlation with the gradient.
    """
    x, g = draws - draws.mean(0), gradients - gradients.mean(0)
    multiples = np.nan_to_num(np.vecdot(x.T, x.T) * np.vecdot(g.T, g.T) / np.vecdot(x.T, g.T) ** 2)
    chosen = np.argsort(-multiples)[: TUNING.max_ridges]
    return chosen[multiples[chosen] > TUNING.ridge_coupling]


@np.errstate(all="ignore")
def ridge_basis(
    evaluate: Evaluate, draws: np.ndarray, gradients: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, int]:
    """Find directions that a metric of low rank should be fitted in.

    Args:
        evaluate: The log density and its gradient.
        draws: Positions.
        gradients: Those of the log density there.
        scale: The metric's diagonal.

    Returns:
        Orthonormal rows, in units of ``scale``, which span the most tied coordinates and the
        response of the others to each. Also the number of gradients taken.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    size, tied, centre = len(scale), _most_tied(draws, gradients), draws.mean(0)
    if not len(tied):
        return np.zeros((0, size)), 0
    at_centre, spent = evaluate(centre[np.newaxis])[1][0], 1

    def hessian_times(vector: np.ndarray) -> np.ndarray:
        nonlocal spent
        spent += 1
        step = _STEP / np.linalg.norm(vector)
        [value], [gradient] = evaluate((centre + step * scale * vector)[np.newaxis])
        product = (at_centre - gradient) * scale / step if value > -np.inf else np.zeros(size)
        product[tied] = 0
        return product

    axes = (np.arange(size) == tied[:, np.newaxis]).astype(float)
    hessian = LinearOperator((size, size), hessian_times, dtype=float)
    responses = np.array(
        [
            cg(hessian, -hessian_times(axis), rtol=_TOLERANCE, maxiter=TUNING.ridge_steps)[0]
            for axis in axes
        ]
    )
    found = np.isfinite(responses).all(1) & responses.any(1)
    return np.linalg.qr(np.vstack([axes, responses[found]]).T).Q.T, spent
