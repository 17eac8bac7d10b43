proto_sources += files(
  'agreement.c',
  'fields.c',
  'noise.c',
  'options.c',
  'peer_names.c',
  'record.c',
  'retry.c',
)
