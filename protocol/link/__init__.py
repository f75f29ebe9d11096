"""The gRPC link between an agent and a coordinator: its `.proto`, framing, certificates and kits."""
