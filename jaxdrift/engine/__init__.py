"""Running detectors and tests at scale."""
