"""Makes the manual's pictures and its site. None of this is installed with kinest."""
