# The man pages are the Markdown pages in another form.
man = find_program('man.py')
man_pages = []
foreach section, page : {
  '1': ['run programs with tiered memory, and watch them', files('command.md', 'settings.md')],
  '3': ['tiered memory in userspace', files('api.md')],
}
  man_pages += custom_target('tier.' + section, input: page[1], output: 'tier.' + section,
    command: [man, section, meson.project_version(), page[0], '@INPUT@'], capture: true,
    install: true, install_dir: get_option('mandir') / 'man' + section)
endforeach

foreach word : import('fs').read(symbol_map[0]).split()
  if word.startswith('tier_')
    install_symlink(word.strip(';') + '.3', pointing_to: 'tier.3',
      install_dir: get_option('mandir') / 'man3')
  endif
endforeach

refresh_docs = find_program('refresh.py')
refresh_docs_args = [
  executable('reference', 'reference.c', dependencies: core_dep, build_by_default: false),
  files('settings.md', 'api.md'),
]
run_target('refresh-docs', command: [refresh_docs, 'write', refresh_docs_args])
