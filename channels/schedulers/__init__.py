"""Schedulers: which terminals transmit in each slot.

Their docstrings share these symbols::

    N, K    the numbers of terminals and of sub-channels
    p       a terminal's long-run chance of delivery
    Q       the scaled error that its next packet would correct, as far as it knows
    ω, ω̄    its weight in the next slot, and the long-run mean of that weight
    σ²      the variance that one slot adds to its scaled error
    π       its water-filling share of the slots

"The paper" is Zheng, Zhou and Niu, arXiv 2002.07987.
"""
