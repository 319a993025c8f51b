"""Prometheus, Alertmanager and the metrics page."""
