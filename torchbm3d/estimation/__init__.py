"""The description of noise, and its estimation from an image."""
