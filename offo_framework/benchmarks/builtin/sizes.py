"""How large a built-in problem may be made."""

#: The most variables: ten times the largest size that the manual measures.
MOST_VARIABLES = 10_000_000
#: The most entries of a dense table of data, which then takes 800 MB.
MOST_ENTRIES = 100_000_000
