policy_world = static_library('policy-world', 'server.c', 'world.c',
  dependencies: [replay_dep, cmocka_dep])

foreach name : ['history', 'conformance', 'auto', 'auto_price', 'auto_tiers', 'multiclock', 'papers',
                'patterns', 'knapsack']
  test(name, executable(name, name + '.c', link_with: policy_world,
      dependencies: [replay_dep, cmocka_dep, name == 'knapsack' ? cc.find_library('glpk') : []]),
    suite: name in ['patterns', 'auto_price'] ? 'policy' : ['policy', 'address'], timeout: 300)
endforeach

policy_live = executable('live', 'live.c', dependencies: [tier_dep, support_dep])
live_auto = executable('live-auto', 'live_auto.c', dependencies: [tier_dep, support_dep])
live_settings = {
  # Budgets are shares of the interval. It must pay for 5,000 faults in 60 passes, with plenty left.
  'hot-set': {'TIER_TIERS': 'ram,ram', 'TIER_INTERVAL': '125ms'},
  'domains': {'TIER_TIERS': 'ram,ram', 'TIER_LOG': 'debug'},
  'waterfall': {'TIER_POLICY': 'waterfall',
                'TIER_TIERS': 'ram,lz4/zbud,lz4/z3fold,lz4/zsmalloc,zstd-1/zsmalloc,zstd-3/zsmalloc'},
}

foreach mechanism : mechanisms
  foreach group, settings : live_settings
    test(group + '-' + mechanism, under, args: [mechanism, policy_live, group],
      env: {'TIER_INTERVAL': '50ms'} + settings, suite: ['policy', mechanism], timeout: 180)
  endforeach
  foreach name : ['samples', 'sweep', 'working-set']
    test('auto-' + name + '-' + mechanism, under, args: [mechanism, live_auto, name],
      env: {'TIER_INTERVAL': '100ms'}, suite: ['policy', mechanism], timeout: 400)
  endforeach
  test('alpha-' + mechanism, under,
    args: [mechanism, find_program('python3').full_path(), files('test_alpha.py')],
    env: {'BUILD_DIR': meson.project_build_root(),
          'PYTHONPATH': meson.project_source_root() / 'bench'},
    depends: [libtier, bench_load, bench_clock], suite: ['policy', mechanism], timeout: 180)
endforeach
