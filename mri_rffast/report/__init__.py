"""Pictures and scores."""
