"""Raw k-space and bare arrays: a module per container, then the steps that interpret them."""
