"""What a fitted mixture says of rows: memberships, scores, outliers and draws."""

from pymc_skewt.model.scorer.draws import draw, draw_given, frozen_mixture
from pymc_skewt.model.scorer.regions import false_alarm_rate
from pymc_skewt.model.scorer.scorer import Calibration, Scorer

__all__ = ["Calibration", "Scorer", "draw", "draw_given", "false_alarm_rate", "frozen_mixture"]
