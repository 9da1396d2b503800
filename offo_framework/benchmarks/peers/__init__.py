"""Other people's solvers, run under our budget and our judge."""

from offo_framework.benchmarks.peers.run import PeerRun, read_peer

__all__ = ["PeerRun", "read_peer"]
