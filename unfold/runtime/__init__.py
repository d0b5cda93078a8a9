"""Compiling, and running compiled code on threads."""
