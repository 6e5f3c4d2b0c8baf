"""Target policies, policy classes and their optimisers."""
