"""The process at a site: its link to the coordinator, its masking, its audit log and its checks."""
