"""Prometheus, Alertmanager and the metrics page."""

from jaxdrift.services.alertmanager import Alertmanager
from jaxdrift.services.prometheus import Prometheus

__all__ = ["Alertmanager", "Prometheus"]
