preload_sources = files('library.c')

# The layers, lowest first. library.c lies between calls and entry.
subdir('cipher')
subdir('base')
subdir('state')
subdir('stream')
subdir('open')
subdir('ready')
subdir('relay')
subdir('share')
subdir('calls')
subdir('entry')

preload_arguments = [
  # Both make libc's headers rename or inline the very functions that we define.
  '-U_FILE_OFFSET_BITS',
  '-U_FORTIFY_SOURCE',
  # Programs pass NULL where those headers say that they cannot.
  '-fno-delete-null-pointer-checks',
]

preload_core = static_library(
  'preload',
  preload_sources,
  c_args: preload_arguments,
  dependencies: [ipc, wrap],
  gnu_symbol_visibility: 'hidden',
  pic: true,
)

libinspace = shared_library(
  'inspace',
  preload_entry_sources,
  link_whole: preload_core,
  c_args: preload_arguments,
  link_args: [
    '-Wl,-Bsymbolic-functions',
    '-Wl,-z,now',
    '-Wl,-z,nodelete',
    # For entry/redirect.c.
    '-Wl,-z,initfirst',
    '-Wl,--hash-style=gnu',
  ],
  dependencies: [ipc, wrap],
  gnu_symbol_visibility: 'hidden',
  install: true,
)

# The library looks for it next to itself.
executable(
  'inspace-relay',
  relay_sources,
  link_whole: preload_core,
  link_args: '-Wl,-z,now',
  dependencies: [ipc, wrap, dependency('threads')],
  install: true,
  install_dir: get_option('libdir') / 'inspace',
)

# Likewise, and only in a program that encrypts. It names no libc, as the library may load it before
# libc's constructors have run, and would otherwise run them too early.
cipher_module = shared_module(
  'inspace-cipher',
  cipher_sources,
  name_prefix: '',
  c_args: cipher_arguments,
  link_args: [
    '-nodefaultlibs',
    '-lgcc',
    '-Wl,--exclude-libs,ALL',
    '-Wl,-z,now',
    '-Wl,-z,noexecstack',
  ],
  include_directories: includes,
  dependencies: cipher_libraries,
  gnu_symbol_visibility: 'hidden',
  install: true,
  install_dir: get_option('libdir') / 'inspace',
)

# For tests, which link these in.
preload_layers = declare_dependency(link_with: preload_core)
cipher = declare_dependency(
  sources: cipher_sources,
  compile_args: cipher_arguments,
  dependencies: cipher_libraries,
)
