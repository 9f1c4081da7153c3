"""The two baselines of the paper: the finite inchworm step, and the bare expansion."""
