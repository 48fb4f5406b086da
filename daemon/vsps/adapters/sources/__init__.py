"""Systems that are only read or measured."""
