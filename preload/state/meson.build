preload_sources += files(
  'arena.c',
  'choices.c',
  'config.c',
  'descriptor.c',
  'ends.c',
  'log.c',
  'obstacle.c',
  'sleep.c',
  'sock.c',
  'store.c',
  'timer.c',
  'tracking.c',
)
