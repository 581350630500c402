"""What is on disk: where it lies, how it is read and written, and the stored formats."""
