"""Whether x is the answer: would a Newton step gain more than the noise of f?

One copy serves every front door. Its tensors have a row for each problem, so a single problem is
a batch of one. ``site`` probes f, ``survey`` finds its noise, ``model`` turns the products of
``curvature`` into Newton steps, ``steps`` tries them, and ``examination`` names the outcome.
"""

from specgrad.solvers.verdict.examination import affordable_falls, judge
from specgrad.solvers.verdict.site import Standing, Subject, Times

__all__ = ["Standing", "Subject", "Times", "affordable_falls", "judge"]
