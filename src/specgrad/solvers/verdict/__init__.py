"""Whether x is the answer: would a Newton step gain more than the noise of f?

One copy serves every front door. ``judge`` chooses the precision. ``regular`` confirms the usual
minimum at little cost. For all else, ``rounds`` makes a local model, tries its ``steps``, looks
beyond any ``plateau``, and names the finding.
"""
