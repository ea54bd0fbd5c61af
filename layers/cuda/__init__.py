"""`kkt@cuda`: the general method's own kernels, with one member in each thread of a GPU."""
