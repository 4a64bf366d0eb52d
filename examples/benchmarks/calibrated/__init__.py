"""Economies in calibrated share form. Each has a benchmark that solves it, and a policy shock."""
