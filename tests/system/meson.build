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
}

system_python = find_program('python3')
system_peak = executable('peak', 'peak.c')
system_require = executable('require-engine', 'require_engine.c', dependencies: system_deps)
system_scripts = {
  'redis': [files('servers.py'), 'RedisTest'],
  'memcached': [files('servers.py'), 'MemcachedTest'],
  'programs': [files('programs.py')],
  'runtimes': [files('runtimes.py')],
  'daemons': [files('daemons.py')],
}

foreach engine : engines
  system_env = {'TIER_ENGINE': engine, 'TIER_HEAP': 'all'}
  torture_env = system_env + {'TIER_FAST': '4M', 'TIER_INTERVAL': '10ms'}
  foreach name, settings : torture_settings
    test('torture-@0@-@1@'.format(name, engine), torture, suite: ['system', 'torture'],
      timeout: 180, args: name == 'retuned' ? ['--retune'] : [],
      env: torture_env + settings)
  endforeach
  test('torture-stopped-' + engine, system_python, suite: ['system', 'torture'], timeout: 180,
    args: [files('stop_and_go.py'), torture], env: torture_env + torture_settings['nomad'])
  foreach name, program : system_programs
    test(name + '-' + engine, program, env: system_env + {'TIER_POLICY': 'static'}, suite: 'system',
      timeout: 300)
  endforeach
  foreach name, script : system_scripts
    test(name + '-' + engine, system_python, args: ['-B', script], suite: 'system', timeout: 600,
      depends: [libtier, system_peak, system_require],
      env: {'TIER_ENGINE': engine, 'LIBTIER': libtier.full_path(), 'PEAK': system_peak.full_path(),
            'REQUIRE_ENGINE': system_require.full_path()})
  endforeach
endforeach
