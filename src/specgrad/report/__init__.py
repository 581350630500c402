"""Pages, figures and tables, made from stored results alone."""
