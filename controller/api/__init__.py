"""HTTP: /v1, metrics, health and the map."""
