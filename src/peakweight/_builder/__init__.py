"""The one builder: from moments to a workspace's regions, for a config and for histograms."""
