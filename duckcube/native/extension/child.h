/* The Python process that runs the UDFs. There is one for all of a program's databases. Each function here
   starts it if it is not running, may be called on any thread, and returns NULL or else what went wrong. */
#pragma once

#include "message.h"

/* What it says as it starts, which is valid for as long as the program runs. Do not free it. */
const char *child_greeting(Message *greeting);

const char *child_exchange(const Message *request, Message *reply);
