/* Writing values so that the functions of parse.h read them back. */
#pragma once

#include "os/text.h"

void show_size(struct text *text, uint64_t bytes);  /* 1536M */
void show_duration(struct text *text, uint64_t ns); /* 250ms */

/* To six decimal places. A number above 0 is never shown as 0, which settings may refuse. */
void show_number(struct text *text, double number, const char *unit);
