"""Stages that render a scene through a sensor."""
