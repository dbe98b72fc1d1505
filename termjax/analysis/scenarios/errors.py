"""The pricing errors of every stage's series along the paths: what moves a quote, besides the factors."""

import numpy as np
from jaxtyping import Float

from termjax.analysis.last_errors import LastErrors
from termjax.analysis.later_variances import Tails, excess_ahead
from termjax.analysis.origin import stage_rows
from termjax.analysis.scenarios.drawing import ERRORS, Block, Drawing, student_scales
from termjax.data.pytree import days_of
from termjax.dynamics.batches import antithetic
from termjax.estimation.record import Estimate


class _OfStage:
    """They have the means and the variances that the stage's `forecast` gives them.

    The first is the origin's quote less the price on that path. A match has taken that into its shift, so there they
    start from zero.
    """

    def __init__(self, drawing: Drawing, stage: Estimate, row: int) -> None:
        last, clock = LastErrors.of(stage, stage.panel.instruments), drawing.clock
        self.drawing, self.tails, self.state = drawing, Tails.of(stage), stage.state_values[row]
        self.factors = list(map(drawing.origin.fit.model.factor_names().index, stage.model.factor_names()))
        rows = np.arange(clock.steps + 1)[:, None] * last.rows_in(np.array([clock.dt]))
        self.share, self.kept = last.errors.correlation(last.ages[row]), last.errors.correlation(rows[1])
        variances = last.errors.deviation**2 * (1 - last.errors.correlation(rows + last.ages[row]) ** 2)
        excess = excess_ahead(stage, row, self.state, clock.times[1:], rows[1:, 0], days_of(clock.dates[1:]))
        variances[1:] += last.variances(excess.errors)
        variances[0] *= not drawing.matched
        self.fresh = np.sqrt(np.vstack([variances[:1], variances[1:] - self.kept**2 * variances[:-1]]).clip(min=0.0))
        if not drawing.matched:
            self.latest = last.latest[row]
            self.slopes = last.on_rows(np.array([row]), stage.model, self.state[None], slopes=True).slopes[0]

    def drawn(self, random: np.random.Generator, first: np.ndarray) -> Float[np.ndarray, "steps paths series"]:
        (steps, series), size = self.fresh.shape, self.drawing.size
        errors = antithetic(random, steps, size, series) * self.fresh[:, None]
        errors *= np.sqrt(student_scales(random, self.tails, (steps, size)))[..., None]
        errors = errors[:, : len(first)]
        if not self.drawing.matched:
            errors[0] += self.share * (self.latest - (first[:, self.factors] - self.state) @ self.slopes.T)
        for step in range(1, steps):
            errors[step] += self.kept * errors[step - 1]
        return errors


class ErrorPaths:
    """A series that two stages quote has the later one's errors."""

    def __init__(self, drawing: Drawing) -> None:
        stages = stage_rows(drawing.origin.fit, drawing.origin.row)
        self.drawing, self.stages = drawing, [_OfStage(drawing, stage, row) for stage, row in stages]
        quoted = [instrument for stage, _ in stages for instrument in stage.panel.instruments]
        self.columns = list({instrument.name: column for column, instrument in enumerate(quoted)}.values())
        self.series = [quoted[column] for column in self.columns]

    def of(self, block: Block) -> Float[np.ndarray, "paths steps series"]:
        random = self.drawing.random(block.number, ERRORS)
        errors = np.concatenate([stage.drawn(random, block.states[:, 0]) for stage in self.stages], axis=-1)
        return errors[..., self.columns].swapaxes(0, 1)
