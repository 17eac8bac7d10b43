cli_sources += files(
  'caller.c',
  'connection.c',
  'daemon.c',
  'doctor.c',
  'finding.c',
  'keys.c',
  'round_trip.c',
)
