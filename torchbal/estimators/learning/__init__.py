"""Policy learning."""
