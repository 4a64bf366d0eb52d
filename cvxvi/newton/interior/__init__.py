"""A primal-dual interior-point method, for a system whose set W is made of bounds and second-order cones.

Write W as {w : g = Aw - b lies in a self-dual cone}, and call g the gaps. With r the KKT residual and d the
duals of the gaps, the method follows the central path

    r(w) - Aᵀd = 0,    g ∘ d = μe,    g and d inside the cone,

as μ falls to zero. Here ∘ is the Jordan product, which for bounds is the product entry by entry, and e is its
identity. The left side of the first equation is the infeasibility. The Jacobian K of r need be neither
symmetric nor regular, and no good start is needed. Each block of the model has its own μ. With no bounds or
cones, the steps are damped Newton steps.

    loop.py       The loop, and the four parts of a step. Read it first.
    direction.py  Newton's equations, with Mehrotra's predictor and corrector and Gondzio's correctors.
    iterate.py    The iterate, with its μ, infeasibility and errors, and the solver for its Newton matrix.
    cones.py      A, g, d and ∘ for each kind of cone.
    start.py      The first iterate.
    finish.py     The semismooth steps that turn an interior point into an exact solution.
    settings.py   The numbers.
"""

from cvxvi.newton.interior.cones import applies
from cvxvi.newton.interior.loop import run

__all__ = ["applies", "run"]
