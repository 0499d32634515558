# The compiler must make every call that these programs write, however pointless it seems.
heap_args = ['-fno-builtin']
heap_library = libtier.full_path()
same_output = find_program('same_output.sh')
shared_jemalloc = declare_dependency(
  link_args: ['-Wl,--no-as-needed', '-ljemalloc', '-Wl,--as-needed'],
  compile_args: '-DWITH_JEMALLOC')
static_jemalloc = declare_dependency(
  dependencies: [cc.find_library('jemalloc', static: true), cc.find_library('m')],
  compile_args: ['-DWITH_JEMALLOC', '-DOWN_MALLOC'])

foreach name, deps : {'glibc': [], 'jemalloc': shared_jemalloc}
  edges = executable('edges-' + name, 'edges.c', c_args: heap_args, dependencies: deps)
  test('edges-' + name, same_output, args: [libtier, edges, name], suite: 'heap')
endforeach

# Our jemalloc would print its statistics, or complain, if it read the program's settings.
test('ignores-malloc-conf', same_output, args: [libtier, 'ls', '/'],
  env: {'MALLOC_CONF': 'stats_print:true,nonsense:1'}, suite: 'heap')

if add_languages('cpp', required: false, native: false)
  test('operator-new', same_output, suite: 'heap',
    args: [libtier, executable('operator-new', 'operator_new.cpp',
                               override_options: 'cpp_std=c++17')])
endif

heap_programs = {}
foreach name : ['linked', 'domains', 'go_note']
  heap_programs += {name: executable(name, name + '.c', c_args: heap_args,
                                     dependencies: [tier_dep, support_dep])}
endforeach
whole_heaps = {}
foreach name, deps : {'glibc': [], 'shared-jemalloc': shared_jemalloc,
                      'static-jemalloc': static_jemalloc}
  whole_heaps += {name: executable('whole-heap-' + name, 'whole_heap.c', c_args: heap_args,
    dependencies: [tier_dep, support_dep, dependency('threads'), deps])}
endforeach

heap_env = {'TIER_POLICY': 'static', 'TIER_INTERVAL': '100ms'}
foreach mechanism : mechanisms
  foreach name, program : heap_programs
    test(name + '-' + mechanism, under, args: [mechanism, program], env: heap_env,
      suite: ['heap', mechanism], timeout: 120)
  endforeach
  foreach name, program : whole_heaps
    test('-'.join('preloaded', name, mechanism), under, args: [mechanism, program],
      env: heap_env + {'LD_PRELOAD': heap_library}, suite: ['heap', mechanism], timeout: 120)
  endforeach
  test('linked-heap-all-' + mechanism, under, args: [mechanism, whole_heaps['glibc']],
    env: heap_env + {'TIER_HEAP': 'all'}, suite: ['heap', mechanism], timeout: 120)
endforeach

like_glibc = executable('like_glibc', 'like_glibc.c', '../interpose/harness.c', c_args: heap_args,
  dependencies: [tier_dep, support_dep, dependency('threads')])
foreach mechanism : mechanisms
  test('like-glibc-' + mechanism, under, args: [mechanism, like_glibc], timeout: 120,
    env: heap_env + {'LD_PRELOAD': heap_library, 'MALLOC_PERTURB_': '0'},
    suite: ['heap', 'quick', mechanism])
endforeach

# Where blocks are placed. The engine matters only to the first program, so the others use one.
placed_heaps = {
  'tier-malloc': [declare_dependency(compile_args: '-DWITH_TIER_MALLOC'), {}],
  'glibc': [[], {'LD_PRELOAD': heap_library}],
  'shared-jemalloc': [shared_jemalloc, {'LD_PRELOAD': heap_library}],
}
foreach name, runs : {
  'dead_blocks': {'tier-malloc': ['sigbus'], 'glibc': ['uffd'], 'shared-jemalloc': mechanisms},
  'bound': {'tier-malloc': ['sigbus'], 'shared-jemalloc': ['sigbus']},
  'should_move': {'tier-malloc': ['sigbus'], 'shared-jemalloc': ['sigbus']},
}
  foreach heap, heap_mechanisms : runs
    program = executable(name + '-' + heap, name + '.c', 'blocks.c', c_args: heap_args,
      dependencies: [tier_dep, support_dep, dependency('threads'), cc.find_library('m'),
                     placed_heaps[heap][0]])
    foreach mechanism : heap_mechanisms
      test('-'.join(name, heap, mechanism), under, args: [mechanism, program],
        env: placed_heaps[heap][1] + heap_env + {'TIER_TIERS': 'ram,lz4/zsmalloc'},
        suite: ['heap', 'quick', mechanism], timeout: 240)
    endforeach
  endforeach
endforeach
