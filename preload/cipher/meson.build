cipher_sources = files('module.c', 'portable.c')
cipher_libraries = [dependency('nettle', version: '>= 3.7', static: true)]
cipher_arguments = []

if host_machine.cpu_family() == 'x86_64'
  ipsec_mb = cc.find_library(
    'IPSec_MB',
    has_headers: 'intel-ipsec-mb.h',
    static: true,
    required: false,
  )
  if ipsec_mb.found()
    cipher_sources += files('x86.c')
    cipher_libraries += ipsec_mb
    cipher_arguments += '-DHAVE_IPSEC_MB'
  endif
endif
