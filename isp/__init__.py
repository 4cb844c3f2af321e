"""Run camera pipelines on RGB-IR frames, and write stages for them. See docs/python.md."""

from .errors import IspError, IspWarning
from .profile import load_sensor
from .progress import track
from .registry import get_stage
from .runner import Result, run
from .sensor import Sensor
from .stages import Count, Fraction, NonNegative, Positive, stage
from .values import Frames, Image, Metrics, Mosaic, Scene, Source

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
