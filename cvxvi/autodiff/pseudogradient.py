"""TEMPORARY."""

from cvxvi.autodiff.reverse import partial_derivatives as slopes
