test('docs-current', refresh_docs, args: ['check', refresh_docs_args], suite: ['cli', 'quick'])

cli_python = find_program('python3')
cli_env = {
  'BUILD_ROOT': meson.project_build_root(),
  'PYTHONDONTWRITEBYTECODE': '1',
  'TIER_TIERS': 'ram,lz4/zsmalloc,zstd-3/zsmalloc', # so that RSS falls where there are slow nodes too
}
# It borrows fill_text(), and must not link libtier as the rest of that file would.
cli_holder = executable('holder', 'holder.c', '../support/cold.c',
  include_directories: [public_include, include_directories('..')], dependencies: cmocka_dep,
  c_args: '-ffunction-sections', link_args: '-Wl,--gc-sections')
cli_needs = [libtier, libtier_archive, tier_command, man_pages, cli_holder]

foreach name : ['usage', 'symbols', 'control', 'units', 'alerts']
  test(name, cli_python, args: files(name + '.py'), env: cli_env, depends: cli_needs,
    protocol: 'tap', suite: 'cli', timeout: 180)
endforeach

foreach name : ['layers', 'links']
  test(name, cli_python, args: files(name + '.py'), env: cli_env, protocol: 'tap',
    suite: ['cli', 'quick'])
endforeach

test('misses', executable('misses', 'misses.c', '../../libtier/cli/misses.c',
  dependencies: [core_dep, support_dep]), suite: ['cli', 'quick'])

foreach mechanism : mechanisms
  test('live-' + mechanism, under, args: [mechanism, cli_python.full_path(), files('live.py')],
    depends: cli_needs, env: cli_env, protocol: 'tap', suite: ['cli', mechanism], timeout: 180)
endforeach

test('off-refuses', cli_python, args: files('limit.py'), env: cli_env, depends: cli_needs,
  protocol: 'tap', suite: 'guest', timeout: 400)

foreach name, example : examples
  test('example-' + name, example, suite: 'cli', timeout: 90)
endforeach

foreach way : ['Configure', 'Prefix', 'Package', 'Bundle', 'Subproject']
  test(way.to_lower(), cli_python, args: [files('install.py'), way], env: cli_env,
    depends: cli_needs, protocol: 'tap', suite: 'install', timeout: 600)
endforeach

foreach name : ['settings', 'request']
  test('fuzz-' + name, find_program('fuzz.sh'), args: [name, core], suite: 'cli', timeout: 120)
endforeach
