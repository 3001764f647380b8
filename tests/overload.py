"""Marks the assertions that a busy machine can fail: a switch that is not run for 60 ms drops packets.

    assert tally.lost == 0, LOSS_OR_TIME

If such an assertion fails while the machine is overloaded, the test is tried again. No other failure ever is.
"""

LOSS_OR_TIME = "this loss or delay may be due to an overloaded machine"


def assert_unharmed(*tallies):
    """Only loss can be the machine's fault."""
    assert not any(tally.reordered or tally.doubled or tally.changed for tally in tallies), tallies
    assert not any(tally.lost for tally in tallies), f"{LOSS_OR_TIME}: {tallies}"
