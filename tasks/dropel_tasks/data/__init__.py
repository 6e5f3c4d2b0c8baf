"""Readers, validation and feature encoding."""
