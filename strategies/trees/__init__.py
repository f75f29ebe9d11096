"""The methods that grow trees: forests over the sites' records, and SecureBoost over their columns."""
