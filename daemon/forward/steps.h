/* What a flow does with each thing that it hears. Any of these may end it. */
#pragma once

#include "daemon/forward/flow.h"

void flow_repeat(struct flow *flow);
void flow_on_answer(struct flow *flow, const struct segment *segment);
void flow_on_ack(struct flow *flow);
