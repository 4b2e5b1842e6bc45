"""Helpers for tensors, which know nothing of BM3D."""
