"""The error distributions."""
