"""A profile in Chrome's Trace Event format, which Perfetto opens.

Slices on one track must nest, and updates overlap when the controller falls behind, so each case
is a process with as many tracks as it needs. Times are whole microseconds, so that no rounding
breaks the nesting.
"""

import gzip
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safebeam_sim.studies.profile.samples import Profile, Samples, answered, stages_ms

Event = dict[str, Any]


def write_trace(profile: Profile, path: Path) -> None:
    events: list[Event] = []
    for pid, (case, samples) in enumerate(
        zip(profile.settings.cases, profile.samples, strict=True), 1
    ):
        name = f"{case.configuration}, {case.start}"
        events.append({"ph": "M", "name": "process_name", "pid": pid, "args": {"name": name}})
        events += (event | {"pid": pid} for event in _events(samples))
    with gzip.open(path, "wt", compresslevel=3, encoding="utf-8") as file:
        # Perfetto shows \u escapes literally.
        file.write(json.dumps({"traceEvents": events, "displayTimeUnit": "ms"}, ensure_ascii=False))


def _events(samples: Samples) -> Iterator[Event]:
    stages = stages_ms(samples)
    # The two hosts share no clock, so only the sum of the two directions is known.
    back = stages["transport"] = stages["transport"] / 2
    spans = [*stages.items(), ("transport", back)]
    busy_until: list[int] = []  # of each track
    for slot, (sample, has_reply) in enumerate(zip(samples, answered(samples), strict=True)):
        start = _microseconds(sample["scheduled"])
        track = next((i for i, end in enumerate(busy_until) if end <= start), len(busy_until))
        common = {"ts": start, "tid": track + 1, "args": {"slot": slot}}
        if track == len(busy_until):
            busy_until.append(start)
            label = {"name": f"updates {track + 1}"}
            yield {"ph": "M", "name": "thread_name", "tid": track + 1, "args": label}
        if not has_reply:
            yield common | {"ph": "I", "s": "t", "name": "superseded"}
            continue
        end = busy_until[track] = _microseconds(sample["received"])
        yield common | {"ph": "X", "name": f"update: {sample['rung']}", "dur": end - start}
        for name, times_ms in spans:
            duration = min(_microseconds(times_ms[slot]), end - start)
            if duration > 0:
                yield {"ph": "X", "name": name, "ts": start, "dur": duration, "tid": track + 1}
                start += duration


def _microseconds(time_ms: float) -> int:
    return round(1e3 * time_ms)
