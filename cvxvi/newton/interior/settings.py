"""The numbers of the interior-point method."""

from __future__ import annotations

from dataclasses import dataclass

from cvxvi.kkt.system import System


@dataclass(frozen=True)
class PathSettings:
    """The numbers that depend on whether W is a box or has second-order cones.

    Attributes:
        step_fraction: τ. A step goes at most this share of the way to the boundary.
        centring_exponent: The p in the centring parameter σ = (μ_aff / μ)^p. Mehrotra (1992) has 3.
        max_correctors: The limit on Gondzio's correctors, each of which costs a solve.
        min_margin: The least distance of an affine problem's start from the boundary.
        margin_share: The start's margins are at least this share of the worst violation of a cone (for the
            gaps), and of the typical KKT residual (for the duals).
        finish_below: Semismooth steps are first tried at this μ.
        finish_above: Below this μ the rest of the path costs no more than a try, so they wait for its end.
        long_predictor: A shorter predictor shows that the active set is still changing, so they wait.
        max_delay: They wait no longer once μ has fallen by this further factor.
    """

    step_fraction: float
    centring_exponent: float
    max_correctors: int
    min_margin: float
    margin_share: float
    finish_below: float
    finish_above: float
    long_predictor: float
    max_delay: float


@dataclass(frozen=True)
class InteriorSettings:
    """The error is the larger of μ and the infeasibility. All of these are in scaled variables."""

    # On a box, semismooth steps need the exact active set.
    box: PathSettings = PathSettings(
        step_fraction=0.995,
        centring_exponent=3,
        max_correctors=5,
        min_margin=1e-3,
        margin_share=1.0,
        finish_below=1e-7,
        finish_above=0.0,
        long_predictor=0.85,
        max_delay=1e3,
    )
    # The projection onto a cone is smooth along its boundary, so they converge from farther off. But where
    # cones stay degenerate they never do, and the path is followed to its end.
    conic: PathSettings = PathSettings(
        step_fraction=0.99,
        centring_exponent=4,
        max_correctors=2,
        min_margin=0.1,
        margin_share=0.5,
        finish_below=1e-4,
        finish_above=1e-11,
        long_predictor=0.7,
        max_delay=1e8,
    )

    # The step.
    # After a predictor of length α below this, its second-order term is unreliable and is multiplied by α.
    short_predictor: float = 0.2
    # The forcing term: a linear solve may have a relative error of this times the error of the iterate.
    forcing_term: float = 1e-4
    # A direction that leaves this share of the infeasibility is spoilt by the linear solver's regularisation.
    # From then on the solver exchanges rows instead.
    max_bias: float = 0.7

    # Gondzio's (1996) centrality correctors.
    # With fewer gaps, a solve costs about as much as a factorisation, and correctors do not pay.
    min_gaps_for_correctors: int = 200
    # A direction that allows this step length needs none.
    long_step: float = 0.9
    # A corrector aims at a step that is longer by this much.
    aim_increment: float = 0.3
    # It moves the products g ∘ d at that length into [σμ / β, σμ β].
    beta: float = 10.0

    # Second-order cones.
    # g·d is kept above this times the product of the heads. The smaller eigenvalues then keep four digits.
    product_floor: float = 1e-12
    # A cone whose g·d is within this factor of its floor no longer counts towards μ.
    floor_margin: float = 3.0
    # δ, which is added to W². Eliminating a cone's multiplier then keeps three digits.
    cone_regularisation: float = 1e-13

    # The scaling.
    # An affine problem keeps its scaling until some scaled variable has moved this far.
    rescale_after: float = 0.3
    # A block whose solution is zero has no scale of its own, so its objective scale counts as at least this
    # share of the first.
    min_objective_share: float = 1e-7

    # The finish by semismooth steps.
    finishing_steps: int = 8
    # Below this error, μ alone measures progress, and an affine problem is expected to go on gaining.
    nearly_feasible: float = 1e-6
    # After a failed try, the next is due when μ has fallen by this factor.
    finish_gain: float = 100.0
    # A step that leads to a larger merit has the wrong active set.
    max_finishing_merit: float = 0.03
    # Below this μ, the iterate itself may pass the status check, and is offered first.
    check_below: float = 1e-11
    # The path is given up when so many tries in a row fail to halve a residual below `nearly_feasible`.
    max_futile_tries: int = 2

    # Giving up.
    # Hard linear programs take about a hundred steps.
    max_steps: int = 150
    # The method has stalled when the steps shorter than `short_step` outnumber later ones by this many.
    short_step: float = 0.02
    max_short_steps: int = 12
    # An affine problem has also stalled when, once nearly feasible, it takes more steps than this to halve μ.
    max_idle_steps: int = 20
    # A scaled move this large that misses Newton's equations by more than rounding comes from a singular
    # system with no solution. It ends the path of an affine problem.
    max_move: float = 1e8
    # The method has diverged when the objective scale has grown by this factor.
    max_growth: float = 1e60

    # The start.
    # A bound farther off than this is ignored, since it would only draw the start away.
    near_bound: float = 3.0
    # The proximal term on every coordinate. It is just large enough to make the matrix regular.
    start_regularisation: float = 1e-3
    # The least margin where F is nonlinear, since it may have a pole on the boundary.
    min_nonlinear_margin: float = 0.1
    # While F's linearisation error is above this, the move to the start is divided by ten.
    max_start_error: float = 1e3
    max_start_backtracks: int = 14
    # The dual of a bound more than this many margins away is reduced in proportion.
    far_margins: float = 10.0
    # Steps are short from a start that is too small. So an affine problem is started again if its
    # objective scale grows by `restart_growth` while the error is still above `restart_above`.
    restart_growth: float = 30.0
    restart_above: float = 0.1
    # A problem that outgrows so many starts probably has no solution.
    max_restarts: int = 3

    def for_system(self, system: System) -> PathSettings:
        return self.conic if system.cones else self.box


SETTINGS = InteriorSettings()
