"""Users, terms, who keeps what, the subproblems that follow, and the interference graph."""
