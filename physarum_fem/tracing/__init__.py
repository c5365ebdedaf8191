"""From the pixels of a photograph to the centre lines and radii of its tubes, as plain arrays."""
