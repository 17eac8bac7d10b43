libcrypto = dependency('libcrypto', version: '>= 3.0')

daemon_crypto = declare_dependency(
  dependencies: [common, libcrypto],
  link_with: static_library(
    'daemon-crypto',
    files('host_key.c', 'identity.c', 'primitives.c', 'trust.c'),
    dependencies: [common, libcrypto],
  ),
)
