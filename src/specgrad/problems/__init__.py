"""Sources of problems: built-in ones, SIF files, matrices and pycutest."""
