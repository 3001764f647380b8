// A user's program includes this after its own types, and hitless/main.p4 at its end. See docs/reference/p4.md.

#define HOOKS

#include <core.p4>
#include <v1model.p4>

#include "../include/headers.p4"
