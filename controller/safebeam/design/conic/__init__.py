"""The conic engine: the paper's convex programs, compiled once by CVXPY and solved by Clarabel."""

from safebeam.design.conic.engine import ConicEngine

__all__ = ["ConicEngine"]
