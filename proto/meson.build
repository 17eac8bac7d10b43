proto_sources = files(
  'deframer.c',
  'endpoint.c',
  'framer.c',
  'filter.c',
  'gate.c',
  'mode_switch.c',
  'network.c',
  'offer.c',
  'option.c',
  'reason.c',
  'segment.c',
  'syn_data.c',
)
subdir('client')
subdir('crypto')
subdir('server')

proto = declare_dependency(
  include_directories: includes,
  link_with: static_library(
    'proto',
    proto_sources,
    include_directories: includes,
    gnu_symbol_visibility: 'hidden',
    pic: true,
  ),
)
