"""What a SIF file may ask for."""

FILE_BYTES = 2**28
NAMES = 30_000_000  # of variables, of groups, and of elements, each
LOOP_DEPTH = 10
LOOP_PASSES = 30_000_000  # of one loop
NESTED_PASSES = 300_000_000  # the product of the passes of nested loops
CARDS_RUN = 1_000_000_000
ENTRIES = 300_000_000  # coefficients in all groups
INTEGER = 2**62
EXPRESSION_LENGTH = 20_000
EXPRESSION_DEPTH = 100
OPERATIONS = 100_000  # in one element or group type
INFINITE_BOUND = 1e20  # a bound of this magnitude is no bound
