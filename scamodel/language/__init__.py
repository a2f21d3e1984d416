"""What scamodel adds to CVXPY: tags and a few atoms."""
