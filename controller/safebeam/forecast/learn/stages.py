"""A refit is a generator that pauses before each stage, so that it can fill short spare times."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

Result = TypeVar("Result")
Staged: TypeAlias = Generator[str, None, Result]  # it yields the name of the stage to come
