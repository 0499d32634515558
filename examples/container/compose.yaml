# docker compose up -d
# docker compose exec redis tier stat 1
services:
  redis:
    build: .
    # The auto policy compresses harder as this limit nears.
    mem_limit: 2g
    environment:
      TIER_SLOWDOWN: 5%
      # For a file tier, with the volume below. The server's data then reaches the host's disk,
      # unencrypted unless that is.
      # TIER_TIERS: ram,lz4,zstd,zstd/file@/var/cache/redis:100G
    # volumes: [/var/cache/redis]

    # As it stands this needs no privilege, and gets the mprotect engine. For TIER_ENGINE=uffd
    # (Linux 6.1), pass the device in, and a group that may read and write it on the host:
    # devices: [/dev/userfaultfd]
    # group_add: ["GROUP_ID"]

    # To use NUMA nodes without CPUs, with a seccomp profile that also allows move_pages:
    # cap_add: [SYS_NICE]
