install_headers('inspace.h')

# The API needs no linking, so there is no Libs line. `preload` is the value for LD_PRELOAD.
import('pkgconfig').generate(
  name: 'inspace',
  description: 'Inner Space TCP options for preloaded programs',
  variables: ['preload=${prefix}' / get_option('libdir') / 'libinspace.so'],
)
