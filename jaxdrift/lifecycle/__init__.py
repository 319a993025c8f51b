"""The life cycle of a change, for any kind of stream: where it begins and ends, and which incident it is part of."""
