"""Running kernels: compiling, batching, sampling, chunks, devices, clusters and the store."""
