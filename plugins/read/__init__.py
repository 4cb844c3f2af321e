"""Stages that bring files and arrays into a graph, and clean up raw frames."""
