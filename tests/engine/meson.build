# The engines are mostly tested through the layers that use them, once for each.

# Runs a test as a container would, where the mprotect engine has nothing but mprotect.
no_userfaultfd = executable('no-userfaultfd', 'no_userfaultfd.c',
  dependencies: dependency('libseccomp'))

foreach name : ['hiding', 'independence']
  program = executable(name, name + '.c', '../interpose/harness.c',
    include_directories: internal_include,
    dependencies: [support_dep, tier_dep, dependency('threads')])
  foreach engine : engines
    test('@0@ (@1@)'.format(name, engine), program, suite: ['engine', 'quick'], timeout: 120,
      env: {'TIER_ENGINE': engine, 'TIER_POLICY': 'static'})
  endforeach
  test(name + ' (mprotect, no userfaultfd)', no_userfaultfd, args: program,
    suite: ['engine', 'quick'], timeout: 120,
    env: {'TIER_ENGINE': 'mprotect', 'TIER_POLICY': 'static'})
endforeach
