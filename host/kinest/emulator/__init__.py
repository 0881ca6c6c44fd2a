"""The virtual bench: the real images in Unicorn, with the physics between them."""
