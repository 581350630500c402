"""Levenberg–Marquardt with bounds. A row is one problem, and a single fit is a batch of one."""
