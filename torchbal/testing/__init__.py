"""Checks that you can run on a latent model, a function class or a method of your own."""

from torchbal.testing.roles import check_roles

__all__ = ["check_roles"]
