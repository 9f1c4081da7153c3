"""The occupations that can be asked for by name, though they are not among a result's columns."""

from inchworm_hpc.model.dot import Model, is_anderson, mode_names

_OF_ANDERSON = {"n": ("up", "down", "double", "double"), "n_up": ("up", "double"), "n_down": ("down", "double")}


def occupation_terms(model: Model) -> dict[str, tuple[str, ...]]:
    """For each, the columns whose sum it is. They are added within each run, since their noise is correlated."""
    if is_anderson(model):
        return _OF_ANDERSON
    return {"n": tuple(f"n_{mode}" for mode in mode_names(model))} if mode_names(model) else {}
