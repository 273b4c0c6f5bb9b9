"""What a fitted model can tell about a population."""
