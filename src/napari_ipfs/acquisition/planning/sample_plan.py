"""Decides which images show each position's focus: its own stacks, or a probe."""

from collections import Counter
from typing import NamedTuple

from napari_ipfs.acquisition.planning.plan import Plan
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import FollowSample, quoted
from napari_ipfs.focus.sample import MIN_PLANES
from napari_ipfs.wording import short_list


class SampleImages(NamedTuple):
    """How one position's sample is followed."""

    channels: tuple[int, ...]
    """The channels whose stacks may be used."""
    probe: bool
    single: tuple[int, ...] = ()
    """With no such stack, the channels in which one plane may show X and Y."""


def plan_sample_images(plan: Plan, settings: FollowSample) -> list[SampleImages]:
    """Return an entry for each position. A stack counts if one visit takes all of it."""
    names = {channel.name for position in plan.positions for channel in position.channels}
    if settings.channel is not None and plan.positions and settings.channel not in names:
        choices = ", ".join(f'"{name}"' for name in sorted(names))
        raise InputError(
            f'follow_sample uses the channel "{settings.channel}", which the sequence does not '
            f"image. Choose from {choices}, or leave the channel out."
        )
    for name in settings.regions.keys() - {position.name for position in plan.positions}:
        raise InputError(
            f"follow_sample has a region for {quoted(name)}, but no position has that name. "
            "Correct the name, or remove the region."
        )
    stacks: list[list[int]] = [[] for _ in plan.positions]
    for visit in plan.visits(None):
        channels = plan.positions[visit.position].channels
        for channel, count in Counter(frame.channel for frame in visit.frames).items():
            is_whole = count == len(channels[channel].planes) >= MIN_PLANES
            if is_whole and settings.channel in (None, channels[channel].name):
                stacks[visit.position].append(channel)
    images = []
    for position, usable in zip(plan.positions, stacks, strict=True):
        allowed = [
            c for c, each in enumerate(position.channels) if settings.channel in (None, each.name)
        ]
        every = min((position.channels[c].every for c in usable or allowed), default=1)
        most_frequent = tuple(c for c in usable or allowed if position.channels[c].every == every)
        probe = settings.probe == "always" or (settings.probe == "auto" and not usable)
        single = most_frequent if settings.xy and not usable else ()
        images.append(SampleImages(most_frequent if usable else (), probe, single))
    return images


def region_warnings(settings: FollowSample, frame_shape: tuple[int, ...]) -> list[str]:
    """Return a warning for each region that reaches outside the camera's frame."""
    rows, columns = frame_shape[:2]
    return [
        f"The region to follow at position {quoted(name)} reaches outside the camera's frame of "
        f"{columns} × {rows} pixels, so the nearest part inside is followed. Draw the region again."
        for name, region in settings.regions.items()
        if region.x + region.width > columns or region.y + region.height > rows
    ]


def sample_warnings(plan: Plan, settings: FollowSample) -> list[str]:
    """Return a warning if the sample is to be followed at positions that give no images for it."""
    images = plan_sample_images(plan, settings)
    names = [f'"{p.name}"' for p, each in zip(plan.positions, images, strict=True) if not any(each)]
    if not names:
        return []
    return [
        f"The sample cannot be followed at position {short_list(names, 1)}: probes are switched "
        f"off, and no visit takes a stack of at least {MIN_PLANES} planes. Add a stack, or allow "
        "probes."
    ]
