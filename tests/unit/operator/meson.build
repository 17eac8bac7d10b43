unit_tests += {
  'config': {'sources': files('config.c'), 'dependencies': [daemon]},
  'server-list': {'sources': files('server_list.c'), 'dependencies': [common]},
  'whitelist-entry': {'sources': files('entry.c'), 'dependencies': [daemon]},
  'whitelist-table': {'sources': files('table.c'), 'dependencies': [daemon]},
  'whitelist-file': {
    'sources': files('file.c'),
    'dependencies': [
      daemon,
      declare_dependency(
        compile_args: '-DKEPT_FILE="@0@"'.format(
          meson.project_source_root() / 'tests/operator/whitelist-version-1',
        ),
      ),
    ],
  },
}
