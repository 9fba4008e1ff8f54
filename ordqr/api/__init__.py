"""The entry points, the record of a call, and the table that maps it to a model."""
