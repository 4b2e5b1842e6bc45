"""A call's way from the user's tensor to the steps, and back."""
