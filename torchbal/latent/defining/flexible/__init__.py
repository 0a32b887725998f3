"""The flexible model: smooth curves for the proxies, the traits and the treatment."""
