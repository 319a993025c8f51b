"""The CPU back end: an elementwise step compiled by LLVM into one vector loop."""
