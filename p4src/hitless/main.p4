// Makes a switch of Hitless's program and the user's hooks.

#ifndef HOOKS
#error "#include <hitless/headers.p4> must come first"
#endif

#include "../fabric.p4"
