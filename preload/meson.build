preload_sources = files(
  'api.c',
  'arena.c',
  'base/memory.c',
  'base/message.c',
  'base/process.c',
  'base/real.c',
  'base/scan.c',
  'base/signals.c',
  'base/span.c',
  'base/sys.c',
  'base/table.c',
  'descriptor.c',
  'io.c',
  'library.c',
  'log.c',
  'open/accept.c',
  'open/connect.c',
  'open/daemon.c',
  'open/fallback.c',
  'open/handshake.c',
  'open/known.c',
  'open/listener.c',
  'ready/chores.c',
  'ready/epoll.c',
  'ready/poll.c',
  'ready/select.c',
  'ready/wait.c',
  'ready/watch.c',
  'share/actions.c',
  'share/inherit.c',
  'share/launch.c',
  'share/loan.c',
  'share/manifest.c',
  'share/parcel.c',
  'share/program.c',
  'share/rights.c',
  'share/self.c',
  'share/stand_in.c',
  'sock.c',
  'sockopt.c',
  'store.c',
  'stream/intake.c',
  'stream/journal.c',
  'stream/peek.c',
  'stream/queue.c',
  'stream/receive.c',
  'stream/send.c',
  'stream/splice.c',
  'stream/stream.c',
  'stream/unsent.c',
  'stream/urgent.c',
)

preload_entry_sources = files(
  'entry/descriptor.c',
  'entry/exec.c',
  'entry/read.c',
  'entry/signal.c',
  'entry/socket.c',
  'entry/stdio.c',
  'entry/syscall.c',
  'entry/wait.c',
  'entry/write.c',
)

preload_arguments = [
  # Both make libc's headers rename or inline the very functions that we define.
  '-U_FILE_OFFSET_BITS',
  '-U_FORTIFY_SOURCE',
  # Programs pass NULL where those headers say that they cannot.
  '-fno-delete-null-pointer-checks',
]

preload_core = static_library(
  'preload',
  preload_sources,
  c_args: preload_arguments,
  dependencies: [ipc, wrap],
  gnu_symbol_visibility: 'hidden',
  pic: true,
)

libinspace = shared_library(
  'inspace',
  preload_entry_sources,
  link_whole: preload_core,
  c_args: preload_arguments,
  link_args: ['-Wl,-Bsymbolic-functions', '-Wl,-z,now', '-Wl,-z,nodelete'],
  dependencies: [ipc, wrap],
  gnu_symbol_visibility: 'hidden',
  install: true,
)

# The library looks for it next to itself.
executable(
  'inspace-relay',
  files('relay/input.c', 'relay/main.c', 'relay/output.c', 'relay/relay.c'),
  link_whole: preload_core,
  link_args: '-Wl,-z,now',
  dependencies: [ipc, wrap, dependency('threads')],
  install: true,
  install_dir: get_option('libdir') / 'inspace',
)
