"""One solve on several MPI ranks, each with a slab of the first grid axis. mpi4py loads only when it is needed."""
