"""Hooks around a Bregman step: their protocol, and the guard, contrast transfer and the polish."""
