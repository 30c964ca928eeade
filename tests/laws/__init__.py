"""Seven identities that every output of every model obeys.

As scikit-learn's common checks do for estimators, `test_laws` runs each law on each
combination of response, rule, population and data keyword. The default run takes a
seeded sample that holds every pair of those; ``-m slow`` takes the rest. To see one::

    pytest tests/laws -m "" -k "rank-nests-classes-weights and units"

The suite uses the public interface alone.

=============  ======================================================================
`grid`         The combinations, and those that are refused
`study`        The data and the fit of one combination
`outputs`      The table: how each output is called, and how it changes under each law
`cells`        An output as labelled numbers, and the comparison of two
`invariance`   Expansion, units and irrelevance, which compare all outputs of two fits
`identities`   Simulation and money, which relate the outputs of one fit
`rewriting`    One model written in two ways
`no_estimate`  What the data do not determine
=============  ======================================================================

To add a **method, attribute or function**, give it a line in `outputs.MEMBERS` or
`outputs.FUNCTIONS`. ``Output()`` reads it without arguments, and says that no law
changes it. Results that it returns are read in turn, by the same table.
`test_coverage` fails until every public name has a line, there or in `outputs.EXEMPT`.

To add a **model**, give it a line in `grid.POPULATIONS` or `grid.RULES`, or in
`grid.VARIANTS` and `test_laws.FIRST_CHECKS` if it is another form of one. A **data
keyword** goes in `grid.KEYWORDS`, and its column in `study.survey`; a **response**
goes in `grid.RESPONSES` and `study.answer`. What has no meaning goes in `grid.refusal`
for a model, and in `outputs.REFUSALS` for an output. Any other error fails.

An output may differ under a law only where the manual says so; `differs` gives the
reason.
"""
