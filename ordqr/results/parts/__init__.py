"""The parts of which a result is composed. Each answers one kind of question for every model.

`uncertainty` gives intervals and tests, `response` what the user sees of a linear predictor,
`effects` the groups' effects, and `distribution` whatever needs the error's whole distribution.
"""
