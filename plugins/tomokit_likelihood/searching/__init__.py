"""From no angles to a coarse answer."""
