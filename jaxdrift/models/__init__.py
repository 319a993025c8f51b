"""Prediction logs: two of them compared, or one turned into streams for a Monitor."""
