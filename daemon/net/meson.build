daemon_sources += files(
  'cgroup.c',
  'guard.c',
  'holder.c',
  'inspect.c',
  'raw.c',
  'repair.c',
  'route.c',
  'secret.c',
)
