"""The convex engine: step sizes, methods and certificates for `G(u) + sum of F_i(K_i u + b_i)`."""
