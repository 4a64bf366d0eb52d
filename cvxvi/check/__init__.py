"""The status check: whether a point solves a model, or a certificate proves that no point does.

It reads only the model and the point or certificate, and never a scaling that a search has chosen.
`optimality.py` decides `optimal`, and `certificates.py` decides `infeasible` and `unbounded`.
docs/statuses.md states the same rules for users.
"""
