/* What concerns all file media at once. No other call on any of them is under way. */
#pragma once

#include "os/base.h"

void medium_file_before_fork(void);
void medium_file_after_fork(bool child);
