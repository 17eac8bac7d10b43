stream_transcript = files('transcript.c')

unit_tests += {
  'framing': {'sources': [files('framing.c'), stream_transcript]},
  'framing-random': {'sources': [files('random.c'), stream_transcript]},
  'mode-switch': {'sources': files('mode_switch.c')},
  'settings': {'sources': files('settings.c')},
}
