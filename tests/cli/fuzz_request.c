/* Any packet as a request, and as the reply to `stat`. */
#include <string.h>

#include "control/counters.h"
#include "control/request.h"
#include "control/summary.h"
#include "fuzz.h"

/* What is accepted is exactly what the command would have sent. */
static void check_request(const char *packet, size_t length)
{
    static const char *const verbs[] = {
        [REQUEST_STAT] = "stat", [REQUEST_MAP] = "map", [REQUEST_GET] = "get",
        [REQUEST_SET] = "set",   [REQUEST_OFF] = "off", [REQUEST_ON] = "on"};
    char buffer[2 * REQUEST_BYTES];
    struct text text = text_over(buffer, sizeof(buffer));
    struct request request;

    if (request_parse(packet, length, &request))
        return;
    text_add(&text, "%s", verbs[request.verb]);
    if (request.verb == REQUEST_SET)
        text_add(&text, " %s=%s", request.name, request.value);
    REQUIRE(text.length == length && memcmp(buffer, packet, length) == 0);
}

static void check_reply(const char *packet, size_t length)
{
    char *lines = strndup(packet, length);
    char buffer[STATUS_TEXT_BYTES];
    struct text text = text_over(buffer, sizeof(buffer));
    struct status status;

    status_decode(lines, &status);
    REQUIRE(status.tier_count <= MAX_TIERS);
    summary_write(&status, &text);
    free(lines);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    check_request((const char *)data, size);
    check_reply((const char *)data, size);
    return 0;
}
