preload_entry_sources = files(
  'descriptor.c',
  'exec.c',
  'read.c',
  'signal.c',
  'socket.c',
  'stdio.c',
  'syscall.c',
  'wait.c',
  'write.c',
)
