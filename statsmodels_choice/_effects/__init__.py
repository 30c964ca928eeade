"""Shares, elasticities, willingness to pay and consumer surplus.

`methods` holds what users call. The equations are in `market` (shares, elasticities and
marginal effects), `tastes` (willingness to pay, part-worths and importance),
`wtp_distribution` with `ratios`, and `surplus` with `money`.
"""
