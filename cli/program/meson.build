cli_sources += files(
  'aarch64.c',
  'elf_file.c',
  'inline_calls.c',
  'machine.c',
  'program.c',
  'x86_64.c',
)
