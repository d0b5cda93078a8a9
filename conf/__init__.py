"""Hydra settings, installed as unfold.conf."""
