"""Scripts that write simulated data for the manual's examples."""
