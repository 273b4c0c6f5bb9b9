"""Segments that no question defines: by the nearest median, or by a Plackett-Luce mixture."""
