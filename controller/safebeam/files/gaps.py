"""Missing values: slots that are skipped, and soundings that are merged into whole channels."""

from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags

_MERGE = "--merge-soundings joins neighbouring slots or tones until each user has sounded"


class Whole(NamedTuple):
    H: Complexes  # (slots, subbands, users, antennas); it has no slots if none is whole
    gaps: list[int]  # the slots that were skipped
    warnings: list[str]


def without_gaps(H: Complexes, skip: bool, merge: bool, first_gap: str) -> Whole:
    """`first_gap` says where the file lacks a value, if its format can say that better."""
    if H.size == 0:
        raise ValueError("the array is empty")
    merged, warnings = _merged(H) if merge else (H, [])
    if np.isfinite(merged).all():
        return Whole(merged, [], warnings)
    if skip and len((whole := _skipped(merged)).H):
        return whole._replace(warnings=warnings + whole.warnings)
    slot, subband, user, antenna = np.argwhere(~np.isfinite(H))[0]
    band = f"subband {subband}, " if H.shape[1] > 1 else ""
    fault = f"H holds NaN or infinity at slot {slot}, {band}user {user}, antenna {antenna}"
    raise ValueError(f"{first_gap or fault}; {_remedy(H)}")


def _remedy(H: Complexes) -> str:
    """Each option is tried, so that only one that works is named."""
    by_skipping = len(_skipped(H).H)
    skipping = f"--skip-gaps leaves such slots out, and keeps {by_skipping} of {len(H)}"
    if 2 * by_skipping < len(H) and len(_skipped(merged := _merged(H)[0]).H) > by_skipping:
        also = "" if np.isfinite(merged).all() else ", if given with --skip-gaps"
        other = f". Otherwise {skipping}" if by_skipping else ""
        return f"if users sound in their own slots or on their own tones, {_MERGE}{also}{other}"
    if by_skipping:
        return skipping
    return "no slot is whole, so fill in the values, or remove the user or antenna that lacks them"


def _skipped(H: Complexes) -> Whole:
    """A subband that is missing in every slot, as a guard band is, becomes zeros."""
    missing = ~np.isfinite(H)
    guards = missing.all(axis=(0, 2, 3))
    gaps = missing[:, ~guards].any(axis=(1, 2, 3)) | guards.all()
    kept, warnings = H[~gaps], []
    kept[:, guards] = 0
    if guards.any():
        warnings.append(f"{guards.sum()} subband(s) are missing throughout, and count as zeros")
    if gaps.any():
        warnings.append(
            f"skipped {gaps.sum()} slot(s) with gaps; the first is slot {gaps.argmax()}"
        )
    return Whole(kept, np.flatnonzero(gaps).tolist(), warnings)


def _merged(H: Complexes) -> tuple[Complexes, list[str]]:
    """Tones are merged into groups if some user never sounds on one, and then slots into rounds."""
    given = np.isfinite(H)
    if not given.any():
        return H, []
    # Two soundings differ in phase, so one that lacks an antenna is not patched from another.
    if (complete := given.all(axis=3, keepdims=True)).any():
        H = np.where(complete, H, np.nan)
    merged, ever = H, np.asarray(np.isfinite(H).any(axis=0))
    if (ever[ever.any(axis=(1, 2))] != ever.any(axis=0)).any():
        merged = _in_groups(H.swapaxes(0, 1), ever[:, None]).swapaxes(0, 1)
    merged = _in_groups(merged, np.isfinite(merged))
    sizes = zip(H.shape, merged.shape, ("slots", "tones"), strict=False)
    warnings = [f"merged {old} {what} into {new}" for old, new, what in sizes if new < old]
    if unused := given.sum() - np.isfinite(merged).sum():
        warnings.append(
            f"merging left out {unused} of {given.sum()} values: a user that sounds twice in a "
            "group keeps its later sounding, and incomplete soundings and groups are dropped"
        )
    return merged, warnings


def _in_groups(H: Complexes, sounded: Flags) -> Complexes:
    """Along the first axis, a group ends as soon as all that is ever `sounded` is in it."""
    groups, wanted = [], sounded.any(axis=0)
    group, awaited = np.full_like(H[0], np.nan), wanted
    for values, present in zip(H, sounded, strict=True):
        group, awaited = np.where(np.isfinite(values), values, group), awaited & ~present
        if not awaited.any():
            groups.append(group)
            group, awaited = np.full_like(group, np.nan), wanted
    return np.array(groups)
