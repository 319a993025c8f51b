"""The back end that defines the others: the step under `vmap`, in a loop that XLA compiles."""
