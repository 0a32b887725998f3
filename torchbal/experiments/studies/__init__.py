"""Designs and peers that only the accuracy studies use."""
