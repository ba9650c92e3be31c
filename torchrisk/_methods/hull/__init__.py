"""`HullSearch`: the heuristic of M. Alamir (2026, arXiv 2609.07427)."""
