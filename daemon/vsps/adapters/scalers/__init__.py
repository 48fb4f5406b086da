"""Systems that set and report a server count."""
