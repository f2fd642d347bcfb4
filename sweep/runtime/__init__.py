"""Running a kernel: devices, batches, compiling, the cache and the clock."""
