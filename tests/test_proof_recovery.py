import pytest

from proof.recovery import recovery
from vsps.adapters.sources.load import Reply


@pytest.mark.parametrize(
    ("slow", "failed", "seconds"),
    [((), (), 0), (range(3, 18), (), 18), ((5, 40), (), 41), ((), (25,), 26), ((5, 59), (), None)],
    ids=["never late", "one spell", "a relapse", "a failure", "late to the end"],
)
def test_recovery_is_when_the_worst_client_is_within_the_sla_for_good(slow, failed, seconds):
    calm = [Reply(100.5 + n, 50, 0, None) for n in range(60)]
    hit = [Reply(100.5 + n, 2000 if n in slow else 50, 0, "timed out" if n in failed else None) for n in range(60)]
    assert recovery({"hit": hit, "calm": calm}, 100, 160, 200).seconds == seconds
