daemon_sources += files(
  'client.c',
  'connect.c',
  'delivery.c',
  'fast_open.c',
  'hand_off.c',
  'handshake.c',
  'key_offer.c',
  'lesson.c',
  'probe.c',
  'reservation.c',
  'syn_u.c',
)
