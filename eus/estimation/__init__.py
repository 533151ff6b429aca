"""Estimates, their variances and intervals. docs/variance.md has the mathematics."""

__all__: list[str] = []
