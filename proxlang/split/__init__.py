"""From a convex energy to `G(u) + sum of F_i(K_i u + b_i)`, and from each K_i to kernel expressions."""
