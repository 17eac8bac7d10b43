daemon_sources += files(
  'cgroup.c',
  'child.c',
  'inherit.c',
  'listener.c',
  'lookup.c',
  'opening.c',
  'queue.c',
  'screen.c',
  'server.c',
)
