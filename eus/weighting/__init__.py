"""A row's weight. Nothing here is public."""

__all__: list[str] = []
