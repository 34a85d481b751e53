"""Whether the findings matter: each variable's average effect, without them and with them.

`_additions` chooses the terms that stand for the findings, and `_effects` measures the effects.
`_several` does that for a model with several linear predictors.
"""
