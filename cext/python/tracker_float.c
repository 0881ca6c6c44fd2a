/* The tracker's float64 twin. */
#include "track_exact.h"

#define BINDING kin_tracker_float
#include "bind_tracker.h"
