#include "control/answer.h"

#include <errno.h>
#include <inttypes.h>

#include "control/counters.h"
#include "control/request.h"
#include "os/sys.h"

static void add_status(struct text *reply)
{
    struct status status;

    status_collect(STATUS_ALL_DOMAINS, &status);
    status_encode(&status, reply);
}

static void add_heat_map(struct text *reply)
{
    struct status_cell cells[STATUS_HEAT_CELLS];
    size_t count = status_heat_map(cells);

    for (const struct status_cell *cell = cells; cell < cells + count; cell++)
        text_add(reply, "%" PRIxPTR " %x %x %x\n", cell->start, cell->pages, cell->tier,
                 cell->heat);
}

static int execute(const struct control_actions *actions, const struct request *request,
                   struct text *reply, char *error)
{
    switch (request->verb) {
    case REQUEST_STAT:
        add_status(reply);
        return 0;
    case REQUEST_MAP:
        add_heat_map(reply);
        return 0;
    case REQUEST_SET:
        return actions->set(DEFAULT_DOMAIN, request->name, request->value, error);
    case REQUEST_OFF:
        return actions->off(error);
    case REQUEST_ON:
        return actions->on(error);
    }
    return -EINVAL;
}

void answer_request(const struct control_actions *actions, const char *packet, size_t length,
                    struct text *reply)
{
    char error[SETTINGS_ERROR_BYTES] = "";
    struct request request;
    const char *cause = request_parse(packet, length, &request);
    int result;

    text_add(reply, REPLY_OK);
    result = cause ? -EINVAL : execute(actions, &request, reply, error);
    if (result >= 0)
        return;
    if (!cause)
        cause = *error ? error : sys_error_text(result);
    *reply = text_over(reply->start, reply->capacity);
    text_add(reply, "%s%s", result == -EINVAL ? REPLY_INVALID : REPLY_FAILED, cause);
}
