"""Grafana's dashboards, and their provisioning."""
