# The engines are mostly tested through the layers that use them, once for each.
foreach name : ['hiding', 'independence']
  program = executable(name, name + '.c', '../interpose/harness.c',
    include_directories: internal_include,
    dependencies: [support_dep, tier_dep, dependency('threads')])
  foreach mechanism : mechanisms + ['unguarded']
    test(name + '-' + mechanism, under, args: [mechanism, program], env: {'TIER_POLICY': 'static'},
      suite: ['engine', 'quick', mechanism], timeout: 120)
  endforeach
endforeach
