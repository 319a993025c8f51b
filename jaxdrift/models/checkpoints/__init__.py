"""A fleet of models as a checkpoint, and back from every format."""
