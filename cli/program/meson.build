machine_code_sources = files('aarch64.c', 'elf_file.c', 'machine.c', 'x86_64.c')
cli_sources += machine_code_sources + files('inline_calls.c', 'program.c')
