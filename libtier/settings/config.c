#include "settings/config.h"

struct config config;
