"""The parts of a bill, in the terminal."""

from collections.abc import Iterable, Mapping

from vsps.cli.terminal import money

# In the order of `model.bill.Bill`. The status commands use these too, and must not wait for the model's imports.
PART_HEADINGS = ("Reserved", "On demand", "Traffic")


def has_parts(bills: Iterable[Mapping[str, float]]) -> bool:
    """Whether there is more to them than on-demand servers."""
    return any(bill["reserved"] or bill["traffic"] for bill in bills)


def in_parts(bill: Mapping[str, float]) -> str:
    return (
        f"{money(bill['reserved'])} reserved + {money(bill['on_demand'])} on demand + {money(bill['traffic'])} traffic"
    )
