"""Arrays in, arrays out: difference, peel, invert, refine."""
