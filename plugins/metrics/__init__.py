"""Stages that measure a picture."""
