"""Images of a cube or of maps, and what is drawn over them."""
