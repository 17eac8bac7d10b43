preload_entry_sources = files(
  'descriptor.c',
  'exec.c',
  'read.c',
  'redirect.c',
  'signal.c',
  'socket.c',
  'stdio.c',
  'syscall.c',
  'wait.c',
  'write.c',
)
