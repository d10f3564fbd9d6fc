"""The noise level, and denoising."""
