"""`kinest board check`: measures an armrest, and names the likely cause of each failure."""
