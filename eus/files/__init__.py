"""Tables in files, as people save them. Reading gives a Polars frame; CSV comes as text."""

from eus._extras import optional

optional("polars", "cli")

from eus.files._formats import check_source, read_frame, read_own, writer_for  # noqa: E402
from eus.files._layout import Reading, matching_column  # noqa: E402

__all__ = ["Reading", "check_source", "matching_column", "read_frame", "read_own", "writer_for"]
