"""A step as a list of operations on scalars, from which the native and Pallas kernels are both made."""
