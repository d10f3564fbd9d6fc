"""Solvers fill in k-space. Each states what it seeks, and when it stops."""
