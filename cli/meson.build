cli_sources = files(
  'admin.c',
  'cli.c',
  'main.c',
  'output.c',
  'status.c',
)

inspace = executable(
  'inspace',
  cli_sources,
  dependencies: [common, dependency('json-glib-1.0')],
  install: true,
)
