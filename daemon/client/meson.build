daemon_sources += files(
  'client.c',
  'connect.c',
  'fast_open.c',
  'hand_off.c',
  'handshake.c',
  'probe.c',
  'reservation.c',
)
