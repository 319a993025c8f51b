"""From the boundaries in a stream to what a user is told of them."""
