daemon_sources += files(
  'guard.c',
  'holder.c',
  'inspect.c',
  'raw.c',
  'repair.c',
  'route.c',
  'secret.c',
)
