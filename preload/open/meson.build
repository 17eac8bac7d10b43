preload_sources += files(
  'accept.c',
  'connect.c',
  'daemon.c',
  'fallback.c',
  'handshake.c',
  'known.c',
  'listener.c',
  'preflight.c',
)
