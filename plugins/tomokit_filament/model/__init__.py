"""The likelihood of strips, given a cross-section and its rate of twist."""
