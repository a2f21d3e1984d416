"""Best responses: closed forms, a batched interior-point method, and CVXPY for any convex set."""
