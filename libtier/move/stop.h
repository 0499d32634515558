/* Giving tiering up, and keeping the data. Unless it says otherwise, each needs the map lock. */
#pragma once

/* Brings back every page, and removes every trace of the engine. Tiering is not on. */
void tiering_release_all(void);

/* Ends tiering for good, with one warning. */
void tiering_stop(const char *cause);

/* The same for lack of VMAs, and gives up as many as it can without decompressing much. */
void tiering_yield_vmas(void);

/* Stops, unless the engine is exact for I/O that no wrapper sees. Takes the map lock itself. */
void tiering_note_unseen_io(const char *what);
