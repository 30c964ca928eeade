# The scripts import their peers, which the tests do not need.
collect_ignore = ["recordings"]
