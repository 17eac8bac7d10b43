project(
  'inspace',
  'c',
  version: '0.1.0',
  meson_version: '>= 1.0',
  default_options: [
    'b_lto=true', # a framed call crosses many small files
    'buildtype=debugoptimized',
    'c_std=gnu11',
    'warning_level=2',
  ],
)

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-DINSPACE_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments(
    '-Wformat=2',
    '-Wmissing-prototypes',
    '-Wshadow',
    '-Wstrict-prototypes',
    '-Wvla',
  ),
  language: 'c',
)

# Project headers are included by their path from the top: "proto/option.h".
includes = include_directories('.', 'include')

subdir('include')
subdir('proto')
subdir('ipc')
subdir('wrap')
subdir('preload')
subdir('common')
subdir('daemon')
subdir('cli')
subdir('scripts')
subdir('docs')
subdir('examples')
subdir('tests')
