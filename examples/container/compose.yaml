# docker compose up -d
# docker compose exec cache tier stat 1
services:
  cache:
    build: .
    # The auto policy compresses harder as this limit nears.
    mem_limit: 2g
    environment:
      TIER_SLOWDOWN: 5%
      # For a file tier, with a volume there. The server's data then reaches the host's disk,
      # unencrypted unless that is.
      # TIER_TIERS: ram,lz4,zstd,zstd/file@/data:100G

    # As it stands this needs no privilege, and gets the `sigsegv` mechanism. For a cheaper one, add
    # the rule in userfaultfd.json to Docker's default profile:
    # security_opt: ["seccomp=profile.json"]

    # To use NUMA nodes without CPUs, with a seccomp profile that also allows move_pages:
    # cap_add: [SYS_NICE]
