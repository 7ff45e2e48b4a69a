"""Conversion to int8 with its report, cross-validation and studies."""
