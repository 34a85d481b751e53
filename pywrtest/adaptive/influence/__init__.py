"""The few outlying rows without which the verdict of the test changes.

`_outliers.py` looks for such rows quickly, and in most samples finds none. If it finds some,
`_search.py` tests the model again without them.
"""
