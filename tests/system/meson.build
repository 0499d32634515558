system_deps = [tier_dep, support_dep, dependency('threads')]
torture = executable('torture', 'torture.c', 'torture_steps.c', dependencies: system_deps)
system_programs = {
  'exhaustion': executable('exhaustion', 'exhaustion.c',
                           dependencies: [system_deps, dependency('libseccomp')]),
  'sparse': executable('sparse', 'sparse.c', dependencies: system_deps),
}

# For the long mode: meson test --suite torture -t 0 --test-args '--seconds 900 --seed 7'
torture_settings = {
  'default': {},
  'static': {'TIER_POLICY': 'static', 'TIER_MIGRATION': 'blocking', 'TIER_SHADOW': 'off'},
  'nomad': {'TIER_POLICY': 'nomad', 'TIER_TIERS': 'ram,ram:4M,lz4/zbud'},
  'waterfall': {'TIER_POLICY': 'waterfall',
    'TIER_TIERS': 'ram,lz4/z3fold:1M,lz4/zsmalloc:2M,deflate-1/zbud:2M,zstd-1/zsmalloc'},
  'retuned': {'TIER_TIERS': 'ram,ram:2M,zstd-1/z3fold'},
  'window': {'TIER_FAST': 'none', 'TIER_SLOWDOWN': '100%', 'TIER_TIERS': 'ram,lz4/zsmalloc'},
}
torture_options = {'retuned': '--retune', 'window': '--passing'}

system_python = find_program('python3')
system_peak = executable('peak', 'peak.c')
system_scripts = {
  'redis': [files('servers.py'), 'RedisTest'],
  'memcached': [files('servers.py'), 'MemcachedTest'],
  'programs': [files('programs.py')],
  'runtimes': [files('runtimes.py')],
  'daemons': [files('daemons.py')],
}

torture_env = {'TIER_HEAP': 'all', 'TIER_FAST': '4M', 'TIER_INTERVAL': '10ms'}
foreach mechanism : mechanisms
  foreach name, settings : torture_settings
    test('-'.join('torture', name, mechanism), under,
      args: [mechanism, torture, torture_options.get(name, [])],
      env: torture_env + settings, suite: ['system', 'torture', mechanism], timeout: 180)
  endforeach
  test('torture-stopped-' + mechanism, under,
    args: [mechanism, system_python.full_path(), files('stop_and_go.py'), torture],
    env: torture_env + torture_settings['nomad'], suite: ['system', 'torture', mechanism],
    timeout: 180)
  foreach name, program : system_programs
    test(name + '-' + mechanism, under, args: [mechanism, program],
      env: {'TIER_HEAP': 'all', 'TIER_POLICY': 'static'}, suite: ['system', mechanism],
      timeout: 300, priority: 5)
  endforeach
  foreach name, script : system_scripts
    test(name + '-' + mechanism, under, args: [mechanism, system_python.full_path(), '-B', script],
      env: {'LIBTIER': libtier.full_path(), 'PEAK': system_peak.full_path()},
      depends: [libtier, system_peak, tier_command], suite: ['system', mechanism], timeout: 600, priority: 5)
  endforeach
endforeach

# As on a kernel without guard regions.
foreach name : ['default', 'window']
  test('-'.join('torture', name, 'unguarded'), under,
    args: ['unguarded', torture, torture_options.get(name, [])],
    env: torture_env + torture_settings[name], suite: ['system', 'torture', 'unguarded'],
    timeout: 180)
endforeach
test('exhaustion-unguarded', under, args: ['unguarded', system_programs['exhaustion']],
  env: {'TIER_HEAP': 'all', 'TIER_POLICY': 'static'}, suite: ['system', 'unguarded'], timeout: 300)

# The makers' own builds. CI runs each under one mechanism.
contained = executable('contained', 'contained.c', dependencies: dependency('libseccomp'))
foreach server, usual : {'valkey-server': 'sigsegv', 'redis-server': 'sigbus'}
  server_env = {'LIBTIER': libtier.full_path(), 'SERVER': server, 'CONTAINED': contained.full_path()}
  server_needs = [libtier, tier_command, contained]
  foreach mechanism : mechanisms + ['unguarded']
    foreach name, script : {'work': system_scripts['redis'],
                            'features': [files('features.py'), 'FeatureTest']}
      test('-'.join(server, name, mechanism), under,
        args: [mechanism, system_python.full_path(), '-B', script], env: server_env,
        depends: server_needs, suite: mechanism == usual ? 'system' : ['system', 'long'],
        timeout: 600, priority: 5)
    endforeach
  endforeach
  test(server + '-pod', system_python, args: ['-B', files('features.py'), 'PodTest'],
    env: server_env, depends: server_needs, suite: 'system', timeout: 600)
endforeach
