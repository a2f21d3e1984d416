"""CVXPY expressions lowered to one small shared graph, and the reasoning done on it."""
