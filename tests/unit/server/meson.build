sample_listener = files('listener.c')

unit_tests += {'server-answer': {'sources': [files('answer.c'), sample_listener, octets]}}
unit_tests += {'server-timeline': {'sources': files('timeline.c')}}
unit_tests += {'server-keyed': {'sources': [files('keyed.c'), sample_listener]}}
