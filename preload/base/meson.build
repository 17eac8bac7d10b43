preload_sources += files(
  'limit.c',
  'loaded.c',
  'lock.c',
  'memory.c',
  'message.c',
  'process.c',
  'real.c',
  'scan.c',
  'signals.c',
  'span.c',
  'sys.c',
  'table.c',
)
