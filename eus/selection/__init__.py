"""One stage of sampling: its options, units, allocation and draw."""

__all__: list[str] = []
