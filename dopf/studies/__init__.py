"""Configs, and the short function per study that wires the library together."""
