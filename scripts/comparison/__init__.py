"""What the benchmarks against BART and SigPy share."""
