/* Carrying out one request of the protocol in request.h. */
#pragma once

#include "control/socket.h"
#include "os/text.h"

/* Writes the whole reply, which fits REPLY_BYTES. `length` may exceed what `packet` holds. */
void answer_request(const struct control_actions *actions, const char *packet, size_t length,
                    struct text *reply);
