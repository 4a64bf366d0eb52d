"""The status check: whether a point solves a model, or a certificate proves that no point does.

It reads only the model and the point or certificate, and never a scaling that a search has chosen.
`optimality.py` tests a point, for `optimal`. `certificates.py` tests a certificate, for `infeasible` and
`unbounded`. Only bounds or constants that conflict outright are found earlier, by the compiler.
docs/statuses.md states the same rules for users.
"""
