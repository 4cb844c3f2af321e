"""Restoring one picture with the help of another."""
