#include "control/request.h"

#include <string.h>

#define SET_PREFIX "set "

static bool copy_field(char *field, size_t capacity, const char *start, const char *end)
{
    size_t length = (size_t)(end - start);

    if (length >= capacity)
        return false;
    memcpy(field, start, length);
    field[length] = '\0';
    return true;
}

static const char *parse_assignment(const char *start, const char *end, struct request *request)
{
    const char *equals = memchr(start, '=', (size_t)(end - start));

    request->verb = REQUEST_SET;
    if (!equals)
        return "set needs NAME=VALUE";
    if (!copy_field(request->name, sizeof(request->name), start, equals) ||
        !copy_field(request->value, sizeof(request->value), equals + 1, end))
        return "the name or the value is too long";
    return NULL;
}

const char *request_parse(const char *packet, size_t length, struct request *request)
{
    static const char *const plain_verbs[] = {[REQUEST_STAT] = "stat",
                                              [REQUEST_MAP] = "map",
                                              [REQUEST_GET] = "get",
                                              [REQUEST_OFF] = "off",
                                              [REQUEST_ON] = "on"};

    if (length > REQUEST_BYTES)
        return "the request is too long";
    if (memchr(packet, '\0', length))
        return "the request is not text";
    if (length >= strlen(SET_PREFIX) && memcmp(packet, SET_PREFIX, strlen(SET_PREFIX)) == 0)
        return parse_assignment(packet + strlen(SET_PREFIX), packet + length, request);
    for (size_t verb = 0; verb < ARRAY_SIZE(plain_verbs); verb++) {
        const char *word = plain_verbs[verb];

        if (word && strlen(word) == length && memcmp(packet, word, length) == 0) {
            request->verb = (enum request_verb)verb;
            return NULL;
        }
    }
    return "the request is not known to this version of libtier";
}
