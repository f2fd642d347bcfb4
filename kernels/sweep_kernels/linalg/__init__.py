"""Small dense linear algebra in plain `jax.numpy`: no LAPACK, so it batches on every device."""
