"""File formats: the one layer that reads and writes users' files."""
