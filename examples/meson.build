executable('send_marks', 'send_marks.c', include_directories: includes)
