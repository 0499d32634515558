core_sources += files(
  'amp.c', 'analytical.c', 'auto.c', 'auto_bits.c', 'auto_heat.c', 'balance.c', 'bursts.c',
  'knapsack.c', 'lfu.c', 'lru.c', 'multiclock.c', 'nomad.c', 'plan.c', 'policy.c', 'profile.c',
  'random.c', 'reclaim.c', 'static.c', 'waterfall.c')
