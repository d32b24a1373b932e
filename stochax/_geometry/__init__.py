"""Changes of coordinates, and how each is learned from draws and gradients."""
