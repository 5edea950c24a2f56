# A data set from openml.org, downloaded once and cached. See docs/datasets.md.
kind: openml
name: null        # a name such as credit-g, or an id such as 31
version: null     # by default the first active one whose target is a class
cache: null       # by default $SCIKIT_LEARN_DATA, or ~/scikit_learn_data
noise: 1.0        # standard deviation of the noise on each reward

label: null       # by default the target that OpenML names
drop: []          # columns to leave out
keep: []          # columns to use though they look like identifiers or dates
categorical: []   # columns whose numbers are categories
missing: null     # the marks of a missing value, in place of ?, NA, N/A, NaN, null and the like
spellings: null   # merge or keep values such as "Yes" and "yes"
decimal: null     # point or comma, for numbers stored as text

max_columns: 20000
max_width: 20000        # features after encoding
max_cells: 500000000    # rows times columns, before and after encoding
max_arms: 1000
