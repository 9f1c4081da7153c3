"""The dot, the leads and the drives: physics only."""
