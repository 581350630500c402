"""A reader for SIF, written from "The SIF Reference Report" of Conn, Gould and Toint.

Text becomes ``cards``. The data part runs (``interpreter``, ``parameters``, ``sections``) into
``declarations``; the function parts parse (``functions``, ``expressions``) into a ``graph``.
Both make a ``model``, which ``torch_evaluator`` and ``compiled`` evaluate.
"""
