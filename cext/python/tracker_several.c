/* The tracker for a receiver whose coils see roll, in float64. */
#define TRACK_SEVERAL_RECEIVER_COILS
#define TRACK_CHANNELS KIN_MOST_READINGS
#include "track_exact.h"

#define BINDING kin_tracker_several
#include "bind_tracker.h"
