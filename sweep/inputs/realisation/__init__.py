"""State-space forms of transfer functions, in which no pole is dropped and none is invented."""
