"""From a population to a model: the plan, its stages, updates, and the ids that segments keep."""
