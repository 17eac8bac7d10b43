daemon_sources += files(
  'call.c',
  'linger.c',
  'message.c',
  'session.c',
  'socket.c',
  'unread.c',
  'user.c',
)
