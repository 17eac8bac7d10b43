daemon_sources += files(
  'child.c',
  'filter.c',
  'inherit.c',
  'listener.c',
  'lookup.c',
  'opening.c',
  'queue.c',
  'server.c',
)
