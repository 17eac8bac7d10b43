preload_sources += files(
  'accept.c',
  'accept_queue.c',
  'connect.c',
  'daemon.c',
  'direct.c',
  'fallback.c',
  'gate.c',
  'handshake.c',
  'known.c',
  'listener.c',
  'resume.c',
  'preflight.c',
)
