"""The 1D sparse FFT: choosing stages and shifts, and decoding on the shared peeling loop."""
