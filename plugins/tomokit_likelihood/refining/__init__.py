"""From a coarse answer to the best image."""
