"""Derivatives of a solution, by the implicit function theorem. A row is one problem."""
