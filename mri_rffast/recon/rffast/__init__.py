"""The paper's method in 2D: difference, peel and invert, with a proof of exactness."""
