"""The model as the equations see it: the impurity, its hybridizations, their bands, and the drives."""
