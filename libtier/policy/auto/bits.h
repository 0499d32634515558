/*
 * When `auto` reads accessed bits, and whose it clears. Reading costs the background thread.
 * Clearing costs the program, for each page that it then uses, so it has a budget of its own.
 */
#pragma once

#include "policy/plan.h"

struct bits_state {
    double debt_ns;         /* lost to cleared bits, and not yet paid out of the allowance */
    uint64_t cleared_pages; /* at the last reading */
    unsigned daring;        /* the log of how many times the budget may be put at stake */
    bool deferred;          /* the last reading left bits set for want of budget */
    unsigned quiet_epochs, unread_epochs;
};

struct bits_terms {
    double allowance_ns; /* the whole of `auto`'s, for one epoch */
    unsigned idle_epochs;
    bool tight;   /* tier 0 is about full */
    bool stirred; /* use has lately begun outside it */
};

/*
 * Books what the bits have cost. Returns how much of this epoch's allowance goes to pay for it:
 * less while `auto` is holding, and could not act on what new windows would show.
 */
double bits_pay(const struct policy *policy, struct bits_state *state, double allowance_ns,
                bool holding);

/* Sets every region's keep_referenced, and the plan's wants_referenced. Call it last. */
void bits_plan(struct policy *policy, struct bits_state *state, const struct bits_terms *terms);
