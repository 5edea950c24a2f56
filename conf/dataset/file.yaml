# A classification table: CSV, TSV, columns apart by spaces, ARFF, Parquet, xlsx or NPZ. See docs/datasets.md.
kind: file
path: null
name: null        # what reports call it; by default the file's name
noise: 1.0        # standard deviation of the noise on each reward

# Columns go by name or by 0-based index.
label: null       # by default the last column
drop: []          # columns to leave out
keep: []          # columns to use though they look like identifiers or dates
categorical: []   # columns whose numbers are categories

# Found from the file when null. A message names the one to set where the file is ambiguous.
encoding: null    # utf-8, cp1252, shift_jis, ...
separator: null   # comma, semicolon, tab, pipe, space or any one character
decimal: null     # point or comma
header: null      # true or false
skip_rows: null   # lines above the table
sheet: null       # of a workbook
missing: null     # the marks of a missing value, in place of ?, NA, N/A, NaN, null and the like
spellings: null   # merge or keep values such as "Yes" and "yes"

max_megabytes: 2000     # of the file, unpacked
max_columns: 20000
max_width: 20000        # features after encoding
max_cells: 500000000    # rows times columns, before and after encoding
max_arms: 1000
