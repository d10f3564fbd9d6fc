"""1D R-FFAST, and the peeling loop that 1D and 2D share. Knows nothing of MRI."""
