"""Numbered jobs on any executor, with checkpoints."""
