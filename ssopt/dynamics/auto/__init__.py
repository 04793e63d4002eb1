"""Q="auto": dynamics that are learnt from the stream. docs/tracking.md derives them."""
