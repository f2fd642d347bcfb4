"""What the design kernels need from the host."""
