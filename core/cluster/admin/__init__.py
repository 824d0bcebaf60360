"""Workflows written on calls: forming a cluster, reconfiguring it and listing its objects."""
