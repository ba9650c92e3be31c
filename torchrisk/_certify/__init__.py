"""`certify`: the test of a controller as it stands, its margins, and its report."""
