"""What the package needs from the process and the machine: ranks, memory, caches and native libraries."""
