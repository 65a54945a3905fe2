"""Linear maps with exact adjoints: the projections of a volume, and the gridding that they rest on."""
