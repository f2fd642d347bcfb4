"""One file a study. Each takes the context and its table, and returns an outcome."""
