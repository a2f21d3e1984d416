"""scamodel beside WMMSE, a hand-written CVXPY loop and IPOPT. Run `python -m benchmarks.performance`."""
