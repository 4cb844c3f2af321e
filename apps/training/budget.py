"""Divide a training's stated time between its set-up, its steps and the final comparison."""

import math
import time

from isp import warn

# All of these were chosen by trial.
_COMPARISON_SHARE = 0.08  # of the time that is left; the default restoration is scored within it
_MIN_SCENES, _MAX_SCENES = 6, 100  # of the comparison
_STEPS_PER_SCENE = 10  # where the steps are counted, they set the comparison's size
_EXAMPLES_SHARE = 0.25  # of the training; the first examples are prepared within it
_MIN_TRAINING_SHARE = 0.25  # of the stated time, even if the set-up has used more than the rest


class Budget:
    """A limit of `minutes` or of `steps`. The clock starts when this is made."""

    def __init__(self, minutes: float | None, steps: int | None) -> None:
        self.minutes, self.steps = minutes, steps
        self._began = self._steps_began = time.monotonic()
        self._earlier_progress, self._steps_seconds = 0.0, math.inf

    @property
    def seconds_used(self) -> float:
        return time.monotonic() - self._began

    @property
    def _seconds_left(self) -> float:
        return 60 * (self.minutes or math.inf) - self.seconds_used

    def resume(self, seconds: float, progress: float) -> None:
        """Count the seconds that earlier runs used, and the fraction of the training they did."""
        self._began -= seconds
        self._earlier_progress = progress

    def has_enough_scenes(self, count: int, seconds: float) -> bool:
        """Whether the comparison makes do with `count` scenes, which took `seconds` to score."""
        if self.steps is not None:
            is_spent = count * _STEPS_PER_SCENE >= self.steps
        else:
            is_spent = seconds >= _COMPARISON_SHARE * self._seconds_left
        return count >= (_MIN_SCENES if is_spent else _MAX_SCENES)

    def begin_steps(self, reserve: float) -> None:
        """Give the steps all the time that is left, except `reserve` seconds."""
        if self.minutes is None:
            return
        self._steps_began, self._steps_seconds = time.monotonic(), self._seconds_left - reserve
        least = _MIN_TRAINING_SHARE * 60 * self.minutes * (1 - self._earlier_progress)
        if self._steps_seconds < least:
            if least - self._steps_seconds > reserve:
                warn(
                    f"the set-up leaves too little of --minutes {self.minutes:g}, so this takes "
                    f"about {least - self._steps_seconds:.0f} s longer."
                )
            self._steps_seconds = max(least, 1e-3)

    def has_enough_examples(self, count: int) -> bool:
        """Whether a short training should start with `count` examples."""
        if self.steps is not None:
            return count >= self.steps
        return time.monotonic() - self._steps_began >= _EXAMPLES_SHARE * self._steps_seconds

    def measure_progress(self, steps: int) -> float:
        """The fraction of the whole training that is done, after this many steps in all."""
        if self.steps is not None:
            return min(steps / self.steps, 1.0)
        share = (time.monotonic() - self._steps_began) / self._steps_seconds
        return min(self._earlier_progress + (1 - self._earlier_progress) * share, 1.0)
