"""Decision rules: the probability of each alternative, given coefficients.

``base`` defines `Rule`, and ``affine`` shortens its finite differences at many draws.
``evaluation`` is the logit of any utilities, and ``ranked`` of a ranking. The rules are
``linear`` (with ``matched`` for sets of several cases), ``nests`` (whose equations are
in ``nest_link``) and ``regret`` (whose equations are in ``regret_kernel``).
``wrappers`` modifies any of them, ``nonlinear`` adds an expression to utility, and
``lookup`` reads the option ``rule=``.
"""
