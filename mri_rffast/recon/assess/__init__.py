"""After solving: how wrong the image is, and where."""
