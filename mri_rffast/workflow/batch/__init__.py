"""Every scan in a tree: found, named, reconstructed in other processes, and accounted for."""
