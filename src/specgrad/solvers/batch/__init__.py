"""Many problems at once. Inside, the batch is the last dimension, so that every loop is long."""
