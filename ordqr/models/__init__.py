"""One Model class per file: each picks an engine and records its output."""
