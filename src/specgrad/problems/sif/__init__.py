"""A reader for SIF, written from "The SIF Reference Report" of Conn, Gould and Toint.

SIF, the Standard Input Format of CUTEst, writes f as a sum of groups. A group is a function of one
argument: a linear term plus a weighted sum of elements, which are functions of a few variables.
Groups or elements with the same formula share a type, and a line of the file is called a card.

Text becomes ``cards``. The data part runs (``interpreter``, ``parameters``, ``sections``) into
``declarations``; the function parts parse (``functions``, ``expressions``) into a ``graph``.
Both make a ``model``, which ``torch_evaluator`` and ``compiled`` evaluate. Groups that are
equalities or inequalities are the ``constraints``.
"""
