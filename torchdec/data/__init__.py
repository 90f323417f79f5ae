"""From tables to numbers: the sites, the encoding that is saved with a model, and the split among workers.

scikit-learn takes a second to import, so only the functions that need it do.
"""
