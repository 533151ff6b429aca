"""Columns, labels, numbers and groups, for pandas, Polars and Arrow frames alike."""

__all__: list[str] = []
