daemon_sources += files(
  'call.c',
  'linger.c',
  'message.c',
  'resume.c',
  'session.c',
  'socket.c',
  'unread.c',
  'user.c',
  'voucher.c',
)
