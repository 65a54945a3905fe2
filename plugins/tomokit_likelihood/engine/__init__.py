"""What every model shares: the search that finds starts, the fit, and the test. None of it knows what an image is."""
