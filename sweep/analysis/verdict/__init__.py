"""Whether a loop is stable: a fast test, a second pass and a last resort. See docs/accuracy.md."""
