"""The conic engine: the paper's convex programs, compiled once by CVXPY and solved by Clarabel."""

from safebeam.conic.engine import ConicEngine

__all__ = ["ConicEngine"]
