"""The sample: its record, storage, verification and hand-over. Import it from `eus`."""

__all__: list[str] = []
