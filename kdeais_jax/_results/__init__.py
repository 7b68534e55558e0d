"""The outcome of a run as plain data, and diagnostics, text and pictures as functions of it."""
