"""The built-in stages, a folder per subject, and the numerics they share."""
