# docker compose up -d
# docker compose exec redis tier stat 1
services:
  redis:
    build: .
    # The auto policy compresses harder as this limit nears.
    mem_limit: 2g
    environment:
      TIER_SLOWDOWN: 5%

    # As it stands this needs no privilege, and gets the mprotect engine. For the uffd engine
    # (Linux 6.1), pass the device in, and a group that may read and write it on the host:
    # devices: [/dev/userfaultfd]
    # group_add: ["GROUP_ID"]

    # To use NUMA nodes without CPUs, with a seccomp profile that also allows move_pages:
    # cap_add: [SYS_NICE]
