"""What the engine is applied to: the templates of an image, of several, or of a volume, and the priors on them."""
