"""Run camera pipelines on RGB-IR frames, and write stages for them. See docs/python.md."""

from .engine.runner import Result, run
from .files.profile import load_sensor
from .graph.registry import get_stage
from .graph.stages import Count, Fraction, NonNegative, Positive, stage
from .model.sensor import Sensor
from .model.values import Frames, Image, Metrics, Mosaic, Scene, Source
from .support.errors import IspError, IspWarning
from .support.progress import track

__all__ = [
    "Count",
    "Fraction",
    "Frames",
    "Image",
    "IspError",
    "IspWarning",
    "Metrics",
    "Mosaic",
    "NonNegative",
    "Positive",
    "Result",
    "Scene",
    "Sensor",
    "Source",
    "get_stage",
    "load_sensor",
    "run",
    "stage",
    "track",
]
