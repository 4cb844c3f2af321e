"""A stream's `FrameLog` as a CSV table and as a plot."""

import csv
import io

from ...model.frame_log import FrameLog
from ..images.writers import encode_figure_png

_PANEL_INCHES, _DPI = (9, 1.7), 100  # chosen by eye


def format_log_csv(log: FrameLog) -> str:
    """A heading, then a row for each frame. Numbers have six significant digits."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["frame", *log.columns])
    for frame, row in enumerate(zip(*log.columns.values(), strict=True)):
        cells = (
            log.words[name][int(value)] if name in log.words else f"{value:.6g}"
            for name, value in zip(log.columns, row, strict=True)
        )
        writer.writerow([frame, *cells])
    return text.getvalue()


def encode_log_plot(log: FrameLog) -> bytes:
    """A PNG with a panel for each of the log's `plots`, along the frames."""
    from matplotlib.figure import Figure  # slow to import
    from matplotlib.ticker import MaxNLocator

    width, height = _PANEL_INCHES
    figure = Figure((width, height * len(log.plots)), layout="constrained")
    panels = figure.subplots(len(log.plots), sharex=True, squeeze=False)[:, 0]
    for axes, (label, names) in zip(panels, log.plots.items(), strict=True):
        for name in names:
            colour = next((c for c in ("red", "blue") if c in name), None)
            axes.plot(log.columns[name], label=name, color=colour, drawstyle="steps-mid")
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    panels[-1].set_xlabel("frame")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return encode_figure_png(figure, _DPI)
