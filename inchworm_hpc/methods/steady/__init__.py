"""The steady state of the differential method, for t_max = inf."""
