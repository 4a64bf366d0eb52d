"""TEMPORARY: import from cvxvi.kkt.matching."""

from cvxvi.kkt.matching import row_order
