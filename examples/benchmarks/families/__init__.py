"""Seeded families of problems whose right status is known by construction."""
