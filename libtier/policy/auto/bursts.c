#include "policy/auto/bursts.h"

#define DECAY 0.875F

/* Two moves are taken to be repaid by this many more epochs of use. */
#define PAYBACK_EPOCHS 1.75F
#define HORIZON_EPOCHS 6

/* Without evidence, use is presumed to go on. */
#define PRIOR_PAGES 64

void bursts_note(struct bursts *bursts, unsigned before_epochs, unsigned now_epochs, unsigned pages)
{
    if (!before_epochs || before_epochs >= BURST_MAX_EPOCHS)
        return;
    bursts->reached_pages[before_epochs] += (float)pages;
    bursts->ended_pages[before_epochs] += now_epochs ? 0 : (float)pages;
}

static float expected_epochs(const struct bursts *bursts, unsigned so_far)
{
    float chance = 1;
    float epochs = 0;

    for (unsigned length = so_far; length < so_far + HORIZON_EPOCHS; length++) {
        if (length < BURST_MAX_EPOCHS)
            chance *=
                1 - bursts->ended_pages[length] / (bursts->reached_pages[length] + PRIOR_PAGES);
        epochs += chance;
    }
    return epochs;
}

unsigned bursts_patience_epochs(struct bursts *bursts)
{
    unsigned patience = 1;

    while (expected_epochs(bursts, patience) < PAYBACK_EPOCHS)
        patience++;
    for (unsigned length = 1; length < BURST_MAX_EPOCHS; length++) {
        float decay = bursts->reached_pages[length] < 1 ? 0 : DECAY;

        bursts->reached_pages[length] *= decay;
        bursts->ended_pages[length] *= decay;
    }
    return patience;
}
