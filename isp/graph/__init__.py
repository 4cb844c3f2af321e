"""What can be run: stage declarations, the registry and pipelines."""
