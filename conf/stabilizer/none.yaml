# The algorithm as it is.
name: none
