"""The two engines, the populations that they hold, and how data is loaded into them."""
