"""P. N. Anh, "An Interior Proximal Method for Solving Monotone Generalized Variational Inequalities".

To read beside the paper:

    (2.4), the distance D         distance.py
    (2.6), the gap function       standalone.py
    (2.12), the subproblem        subproblem.py as data, cvxpy_problem.py in CVXPY with rel_entr
    Algorithm 2.4                 extragradient.py
    Algorithm 3.1                 linesearch.py
    Section 4, the closed form    closed_form.py

A method is a generator of iterates (method.py), which sees the problem through vi.py. steps.py runs it for
the driver, and extrapolation.py accelerates it. prox.py decides who solves each subproblem: the closed form,
a backend (backend.py, with squares.py for solvers that have no cones), or Newton steps (refinement.py).
"""
