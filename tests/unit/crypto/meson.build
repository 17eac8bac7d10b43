crypto_example = declare_dependency(
  sources: files('example.c'),
  compile_args: '-DEXAMPLE_FILE="@0@"'.format(
    meson.project_source_root() / 'tests/encryption/example.json',
  ),
  dependencies: [daemon_crypto, dependency('json-glib-1.0')],
)

foreach name : ['agreement', 'codecs', 'record']
  unit_tests += {
    'crypto-' + name: {'sources': [files(name + '.c'), octets], 'dependencies': [crypto_example]},
  }
endforeach
foreach name : ['host_key', 'peers', 'trust']
  unit_tests += {
    'crypto-' + name.replace('_', '-'): {
      'sources': files(name + '.c', 'scratch.c'),
      'dependencies': [daemon_crypto],
    },
  }
endforeach
unit_tests += {
  'crypto-cipher': {'sources': [files('cipher.c'), octets], 'dependencies': [crypto_example, cipher]},
}
