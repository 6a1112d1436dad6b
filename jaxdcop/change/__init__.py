"""Detecting a change, finding the sensitive constraints, and responding."""
