"""2D stages and the masks made from them."""
