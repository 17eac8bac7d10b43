cli_sources += files(
  'command.c',
  'environment.c',
  'flags.c',
  'heirs.c',
  'key_dir.c',
  'manager.c',
  'private_daemon.c',
  'run.c',
  'service.c',
  'systemd_run.c',
  'unit.c',
)
