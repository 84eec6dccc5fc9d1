"""Bringing a known network or array to lower bonds, or to other sites."""
